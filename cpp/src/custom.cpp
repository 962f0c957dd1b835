#include "leastbias/custom.hpp"

#include <utility>

#include "runtime/dispatch.hpp"

namespace leastbias {

Values normal_noise(std::uint64_t seed, std::uint64_t step, std::uint64_t first,
                    std::size_t count) {
    Values noise(count);
    fill_normal_noise(seed, step, 1, first, count, noise.data());
    return noise;
}

void fill_normal_noise(std::uint64_t seed, std::uint64_t first_step, std::size_t steps,
                       std::uint64_t first, std::size_t count, double* out) {
    const detail::Kernels& kernels = detail::kernels();
    for (std::size_t step = 0; step < steps; ++step) {
        kernels.draw_stream(seed, first_step + step, first, count, out + step * count);
    }
}

Values runge_kutta(const VectorField& field, const double* start, std::size_t size, double dt) {
    Values sum(size);
    const double* rate = field(Values(start, start + size));
    for (const auto& [weight, reach] : {std::pair{1.0, dt / 2}, {2.0, dt / 2}, {2.0, dt}}) {
        Values stage(size);
        for (std::size_t k = 0; k < size; ++k) {
            sum[k] += weight * rate[k];
            stage[k] = start[k] + reach * rate[k];
        }
        rate = field(std::move(stage));
    }
    for (std::size_t k = 0; k < size; ++k) {
        sum[k] = start[k] + dt / 6 * (sum[k] + rate[k]);
    }
    return sum;
}

} // namespace leastbias

#include "leastbias/custom.hpp"

#include <utility>

#include "runtime/dispatch.hpp"

namespace leastbias {

Values normal_noise(std::uint64_t seed, std::uint64_t step, std::uint64_t first,
                    std::size_t count) {
    Values noise(count);
    detail::kernels().draw_stream(seed, step, first, count, noise.data());
    return noise;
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

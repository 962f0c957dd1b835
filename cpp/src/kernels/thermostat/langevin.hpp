// The Langevin step dx = −κ∇A dt + √(2κ) dB on each sphere.
#pragma once

#include "kernels/layout/batch.hpp"
#include "kernels/layout/potential_values.hpp"
#include "kernels/simd/noise.hpp"

namespace leastbias::detail {
namespace {

// A Gaussian step in the tangent plane, projected from the centre, and then a Metropolis test.
// Without the test, the singular gradient at close pairs would bias the density.
template <class Layout> class Langevin {
  public:
    Langevin(const AdvanceJob& job, std::vector<Layout>& group)
        : group_(group), potential_(job.potential, group.size()), slots_(group[0].x.size()),
          before_(group.size() * slots_), log_ratio_(group.size()),
          variance_(2 * job.dynamics.thermostat.diffusion * job.dynamics.dt) {}

    void operator()(const Noise& noise) {
        measure();
        for (std::size_t b = 0; b < group_.size(); ++b) {
            propose(b, noise);
        }
        measure();
        for (std::size_t b = 0; b < group_.size(); ++b) {
            decide(b, noise);
        }
    }

  private:
    LEASTBIAS_NOINLINE void measure() {
        for (std::size_t b = 0; b < group_.size(); ++b) {
            potential_.set(b, group_[b].energy_and_gradient(), momentum(group_[b]));
        }
        potential_.evaluate(true, true);
    }

    // Capped near the size of the noise, or a close pair would overshoot and be refused for ever.
    [[nodiscard]] Vec3 drift(const Vec3& x, const Vec3& gradient) const {
        const Vec3 step = splat(-variance_ / 2) * tangent(x, gradient);
        return (1.0 / sqrt(1.0 + dot(step, step) / variance_)) * step;
    }

    void propose(std::size_t b, const Noise& noise) {
        Layout& batch = group_[b];
        const PotentialGradient<Layout> gradient(batch, potential_, b);
        Vec squares{};
        for (std::size_t slot = 0; slot < slots_; ++slot) {
            const Vec3 x = before_[b * slots_ + slot] = batch.x[slot];
            const Four n =
                noise.normal(Purpose::langevin, batch.numbers, Layout::site_numbers(slot));
            const Vec3 kick = splat(std::sqrt(variance_)) * tangent(x, {n.a, n.b, n.c});
            batch.x[slot] = normalised(x + drift(x, gradient(slot)) + kick);
            squares += select(batch.circulation[slot].value != 0, dot(kick, kick), Vec{});
        }
        log_ratio_[b].value = potential_.value(b) + Layout::total(squares) / (2 * variance_);
    }

    void decide(std::size_t b, const Noise& noise) {
        Layout& batch = group_[b];
        const PotentialGradient<Layout> gradient(batch, potential_, b);
        const Vec3* before = &before_[b * slots_];
        Vec squares{};
        for (std::size_t slot = 0; slot < batch.active_slots; ++slot) {
            const Vec3& x = batch.x[slot];
            const Vec3 kick_back =
                (1.0 / dot(x, before[slot])) * before[slot] - x - drift(x, gradient(slot));
            squares += select(batch.circulation[slot].value != 0, dot(kick_back, kick_back), Vec{});
        }
        const Vec log_ratio =
            log_ratio_[b].value - potential_.value(b) - Layout::total(squares) / (2 * variance_);
        // NaN is let through, so that the run reports it.
        const Mask refuse =
            log(noise.uniform(Purpose::acceptance, batch.numbers, Bits{}).a) > log_ratio;
        for (std::size_t slot = 0; slot < batch.active_slots; ++slot) {
            batch.x[slot] =
                select(refuse & (batch.circulation[slot].value != 0), before[slot], batch.x[slot]);
        }
    }

    std::vector<Layout>& group_;
    PotentialValues potential_;
    std::size_t slots_;
    std::vector<Vec3> before_; // (batch, slot)
    std::vector<Cell> log_ratio_;
    double variance_;
};

} // namespace
} // namespace leastbias::detail

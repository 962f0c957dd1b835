// The paper's field, gᵢ = −(J − (xᵢ·J)xᵢ)/4π. It compresses, so it leaves tracers alone.
#pragma once

#include "kernels/layout/batch.hpp"
#include "kernels/layout/potential_values.hpp"
#include "kernels/thermostat/fields/field_times.hpp"

namespace leastbias::detail {
namespace {

struct DoubleBracket {
    static constexpr std::size_t scales = 1;
    static constexpr std::size_t fields_per_scale = 1;
    static constexpr bool grows_with_circulation = true;
    static constexpr bool vanishes_at_zero_momentum = true;

    // For the bare logarithm, g·∇H needs no sum over pairs.
    template <class Layout> static Vec prepare(Layout& batch) {
        return batch.plan->bare() ? batch.energy() : batch.energy_and_gradient();
    }

    // For frozen J the flow is a Möbius map. J is taken at the midpoint, from an Euler half step.
    template <class Layout>
    LEASTBIAS_NOINLINE static void flow(Layout& batch, const FieldTimes& times, bool /*reverse*/) {
        const Vec rate = (1 / (8 * pi)) * times[0];
        const Vec3 j = momentum(batch);
        Vec3 change{};
        for (std::size_t slot = 0; slot < batch.active_slots; ++slot) {
            change = madd(batch.circulation[slot].value, tangent(batch.x[slot], j), change);
        }
        change = {Layout::total(change.x), Layout::total(change.y), Layout::total(change.z)};
        const Vec3 w = rate * nmadd(rate, change, j);
        const Vec shrink = 1.0 - dot(w, w);
        for (std::size_t slot = 0; slot < batch.active_slots; ++slot) {
            const Vec3 d = batch.x[slot] - w;
            const Vec3 moved = (shrink / dot(d, d)) * d - w;
            // The map stretches |x| − 1 as it stretches the sphere, so one Newton step undoes that.
            const Vec3 unit = nmadd(splat(0.5), dot(moved, moved), splat(1.5)) * moved;
            batch.x[slot] = select(batch.circulation[slot].value != 0, unit, batch.x[slot]);
        }
    }

    // h = ∇·g − g·∇A, with ∇·g = Σ(xᵢ·J − Γᵢ)/2π.
    template <class Layout>
    static void drive(const Layout& batch, const PotentialValues& potential, std::size_t index,
                      Cell* h) {
        const Vec3 j = potential.momentum(index);
        const Vec3 momentum_slope = potential.momentum_slope(index);
        const bool closed_form = batch.plan->bare();
        Vec circulation_sum{};
        for (std::size_t slot = 0; slot < batch.active_slots; ++slot) {
            circulation_sum += batch.circulation[slot].value;
        }
        circulation_sum = Layout::total(circulation_sum);
        Vec sum{}; // 4πh
        for (std::size_t slot = 0; slot < batch.active_slots; ++slot) {
            const Vec g = batch.circulation[slot].value;
            const Vec height = dot(batch.x[slot], j);
            const Vec3 along = nmadd(height, batch.x[slot], j);
            const Vec energy_rate = closed_form
                                        ? (g * (circulation_sum - g)) * (height * (1 / (4 * pi)))
                                        : dot(along, batch.gradient[slot]);
            sum += select(g != 0, 2.0 * (height - g), Vec{}) +
                   madd(potential.energy_slope(index), energy_rate, g * dot(along, momentum_slope));
        }
        h->value = Layout::total(sum) * (1 / (4 * pi));
    }
};

} // namespace
} // namespace leastbias::detail

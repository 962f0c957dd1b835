// The strain fields gₖ = (nₖ·x) nₖ × x about the six axes nₖ of an icosahedron, and the fine fields
// T(nₖ·x) nₖ × x, whose Chebyshev polynomial makes jets: one more than its degree, from pole to
// pole. The two about one axis commute, so one exact turn does for both.
#pragma once

#include "kernels/layout/batch.hpp"
#include "kernels/layout/potential_values.hpp"
#include "kernels/thermostat/fields/strain_steps.hpp"
#include "kernels/thermostat/fields/twist.hpp"

namespace leastbias::detail {
namespace {

template <int Degree> struct Twists {
    static constexpr std::size_t scales = Degree > 0 ? 2 : 1;
    static constexpr std::size_t fields_per_scale = icosahedron::axes;
    static constexpr bool grows_with_circulation = false;
    static constexpr bool vanishes_at_zero_momentum = false;

    template <class Layout> static Vec prepare(Layout& batch) {
        return batch.energy_and_gradient();
    }

    // Each field for its own time. A strain field turns x about nₖ by that time times nₖ·x.
    static void flow(Batch& batch, const FieldTimes& times, bool reverse) {
        if (Degree == 0 && times.may_be_inexact && times.usual <= longest_inexact) {
            StrainSteps::flow(batch.x, times, reverse);
        } else {
            twist_about_axes<Degree>(batch.x, times, reverse);
        }
    }

    // hₖ = −nₖᵀTnₖ, with the one tensor T = Σ xᵢ ⊗ (xᵢ × ∇ᵢA) for all the axes.
    template <class Layout>
    LEASTBIAS_NOINLINE static void drive(const Layout& batch, const PotentialValues& potential,
                                         std::size_t index, Cell* h) {
        const PotentialGradient<Layout> gradient(batch, potential, index);
        if constexpr (Degree > 0) {
            drive_fine(batch, gradient, h + axes);
        }
        Vec3 diagonal{};
        Vec3 mixed{}; // yz + zy, zx + xz, xy + yx
        const auto add = [&](const Vec3& x, const Vec3& t) __attribute__((always_inline)) {
            diagonal = {madd(x.x, t.x, diagonal.x), madd(x.y, t.y, diagonal.y), Vec{}};
            mixed = {madd(x.y, t.z, madd(x.z, t.y, mixed.x)),
                     madd(x.z, t.x, madd(x.x, t.z, mixed.y)),
                     madd(x.x, t.y, madd(x.y, t.x, mixed.z))};
        };
        // Each slot's torque is begun while the last one's is added.
        const Vec3* x = batch.x.data();
        Vec3 torque = cross(x[0], gradient(0));
        std::size_t slot = 1;
        for (; slot < batch.active_slots; ++slot) {
            const Vec3 slope = gradient(slot);
            add(x[slot - 1], torque);
            torque = cross(x[slot], slope);
        }
        add(x[slot - 1], torque);
        diagonal.z = -(diagonal.x + diagonal.y); // the torque is tangent
        const auto two_axes = [](Vec along_a, Vec along_b, Vec across, Cell* pair) {
            const Vec even = Layout::total(madd(splat(-a * a), along_a, (-b * b) * along_b));
            const Vec odd = Layout::total((a * b) * across);
            pair[0].value = even - odd;
            pair[1].value = even + odd;
        };
        two_axes(diagonal.y, diagonal.z, mixed.x, h);
        two_axes(diagonal.z, diagonal.x, mixed.y, h + 2);
        two_axes(diagonal.x, diagonal.y, mixed.z, h + 4);
    }

  private:
    // At ε dt = 0.05. Twice that was seen to shift means by 0.005 standard deviations.
    static constexpr double longest_inexact = 0.1;
    static constexpr double a = icosahedron::a;
    static constexpr double b = icosahedron::b;
    static constexpr std::size_t axes = icosahedron::axes;

    // hₖ = −Σ T(nₖ·xᵢ) nₖ·(xᵢ × ∇ᵢA)
    template <class Layout>
    static void drive_fine(const Layout& batch, const PotentialGradient<Layout>& gradient,
                           Cell* h) {
        const auto along_axes = [](const Vec3& v) {
            const auto mix = [](double tilt, Vec p, Vec q) {
                return Cell{madd(splat(tilt), p, b * q)};
            };
            return std::array<Cell, axes>{mix(a, v.y, v.z),  mix(-a, v.y, v.z), mix(a, v.z, v.x),
                                          mix(-a, v.z, v.x), mix(a, v.x, v.y),  mix(-a, v.x, v.y)};
        };
        std::array<Cell, axes> sums{};
        for (std::size_t slot = 0; slot < batch.active_slots; ++slot) {
            const auto heights = along_axes(batch.x[slot]);
            const auto torques = along_axes(cross(batch.x[slot], gradient(slot)));
#pragma GCC unroll 6
            for (std::size_t k = 0; k < axes; ++k) {
                sums[k].value =
                    nmadd(jets<Degree>(heights[k].value), torques[k].value, sums[k].value);
            }
        }
        for (std::size_t k = 0; k < axes; ++k) {
            h[k].value = Layout::total(sums[k].value);
        }
    }
};

using Strain = Twists<0>;
using TwoScale = Twists<6>;

} // namespace
} // namespace leastbias::detail

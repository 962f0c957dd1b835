// The strain fields gₖ = (nₖ·x) nₖ × x about the six axes nₖ of an icosahedron, and the fine fields
// T₆(nₖ·x) nₖ × x, whose Chebyshev polynomial makes seven jets from pole to pole. The two about one
// axis commute, so one exact turn does for both.
#pragma once

#include "batch.hpp"
#include "elementary.hpp"
#include "potential_values.hpp"

namespace leastbias::detail {
namespace {

// The axes are (0, ±a, b) and their cyclic shifts. Each two share a perpendicular coordinate axis,
// so going from one's frame to the other's is a plane rotation.
template <bool Fine> struct Twists {
    static constexpr double a = 0.52573111211913360603;
    static constexpr double b = 0.85065080835203993218;

    template <class Layout> static Vec prepare(Layout& batch) {
        return batch.energy_and_gradient();
    }

    // Each field for its own time. A strain field turns x about nₖ by that time times nₖ·x.
    template <class Layout> static void flow(Layout& batch, const Cell* times, bool reverse) {
        if (reverse) {
            twist_twice<&Vec3::z, &Vec3::x, &Vec3::y>(batch, -a, Times(times + 5),
                                                      Times(times + 4));
            twist_twice<&Vec3::y, &Vec3::z, &Vec3::x>(batch, -a, Times(times + 3),
                                                      Times(times + 2));
            twist_twice<&Vec3::x, &Vec3::y, &Vec3::z>(batch, -a, Times(times + 1),
                                                      Times(times + 0));
        } else {
            twist_twice<&Vec3::x, &Vec3::y, &Vec3::z>(batch, a, Times(times + 0), Times(times + 1));
            twist_twice<&Vec3::y, &Vec3::z, &Vec3::x>(batch, a, Times(times + 2), Times(times + 3));
            twist_twice<&Vec3::z, &Vec3::x, &Vec3::y>(batch, a, Times(times + 4), Times(times + 5));
        }
    }

    // hₖ = −nₖᵀTnₖ, with the one tensor T = Σ xᵢ ⊗ (xᵢ × ∇ᵢA) for all the axes.
    template <class Layout>
    static void drive(const Layout& batch, const PotentialValues& potential, std::size_t index,
                      Cell* h) {
        const PotentialGradient<Layout> gradient(batch, potential, index);
        if constexpr (Fine) {
            drive_fine(batch, gradient, h + axes);
        }
        Vec3 diagonal{};
        Vec3 mixed{}; // yz + zy, zx + xz, xy + yx
        for (std::size_t slot = 0; slot < batch.active_slots; ++slot) {
            const Vec3& x = batch.x[slot];
            const Vec3 t = cross(x, gradient(slot));
            diagonal = {madd(x.x, t.x, diagonal.x), madd(x.y, t.y, diagonal.y),
                        madd(x.z, t.z, diagonal.z)};
            mixed = {mixed.x + madd(x.y, t.z, x.z * t.y), mixed.y + madd(x.z, t.x, x.x * t.z),
                     mixed.z + madd(x.x, t.y, x.y * t.x)};
        }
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
    static constexpr std::size_t axes = 6;
    static constexpr int terms = 4;
    static constexpr std::size_t slots_in_step = 4;

    struct Times {
        explicit Times(const Cell* cell)
            : strain(cell->value), fine(Fine ? cell[axes].value : Vec{}) {}

        [[nodiscard]] LEASTBIAS_INLINE Vec angle(Vec height) const {
            return Fine ? madd(fine, jets(height), strain * height) : strain * height;
        }
        // No angle's square is larger.
        [[nodiscard]] LEASTBIAS_INLINE Vec bound() const {
            return Fine ? 2.0 * madd(fine, fine, strain * strain) : strain * strain;
        }

        Vec strain;
        Vec fine;
    };

    // T₆ = T₃(T₂)
    static LEASTBIAS_INLINE Vec jets(Vec height) {
        const Vec u = madd(height + height, height, splat(-1));
        return u * madd(4.0 * u, u, splat(-3));
    }

    // hₖ = −Σ T₆(nₖ·xᵢ) nₖ·(xᵢ × ∇ᵢA)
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
                sums[k].value = nmadd(jets(heights[k].value), torques[k].value, sums[k].value);
            }
        }
        for (std::size_t k = 0; k < axes; ++k) {
            h[k].value = Layout::total(sums[k].value);
        }
    }

    // (u, v) becomes (cu − sv, su + cv).
    static LEASTBIAS_INLINE void turn(Vec& u, Vec& v, Vec c, Vec s) {
        const Vec turned = nmadd(s, v, c * u);
        v = madd(s, u, c * v);
        u = turned;
    }

    // In a frame whose third axis is the field's.
    template <bool Gentle> static LEASTBIAS_INLINE void twist(Vec3& x, const Times& times) {
        const Vec angle = times.angle(x.z);
        const Vec q = angle * angle;
        Rotation rotation = rotation_series<terms>(q);
        if constexpr (!Gentle) {
            mend_rotation(q, series_reach<terms>(), rotation);
        }
        turn(x.x, x.y, nmadd(q, rotation.versine, splat(1)), angle * rotation.sine);
    }

    // About (0, tilt, b) and then (0, −tilt, b), in the coordinates U, V, W.
    template <Vec Vec3::* U, Vec Vec3::* V, Vec Vec3::* W>
    static void twist_twice(Batch& batch, double tilt, const Times first, const Times second) {
        const auto run = [&](auto gentle, auto count, Vec3* x) __attribute__((always_inline)) {
            std::array<Vec3, count()> local;
#pragma GCC unroll 8
            for (std::size_t k = 0; k < local.size(); ++k) {
                local[k] = {x[k].*U, x[k].*V, x[k].*W};
                turn(local[k].y, local[k].z, splat(b), splat(tilt));
            }
#pragma GCC unroll 8
            for (Vec3& point : local) {
                twist<gentle()>(point, first);
            }
#pragma GCC unroll 8
            for (Vec3& point : local) {
                turn(point.y, point.z, splat(b * b - a * a), splat(-2 * tilt * b));
            }
#pragma GCC unroll 8
            for (Vec3& point : local) {
                twist<gentle()>(point, second);
            }
#pragma GCC unroll 8
            for (std::size_t k = 0; k < local.size(); ++k) {
                turn(local[k].y, local[k].z, splat(b), splat(tilt));
                x[k].*U = local[k].x;
                x[k].*V = local[k].y;
                x[k].*W = local[k].z;
            }
        };
        // The margin covers a height that rounding has put just above 1.
        const bool gentle = !any(max(first.bound(), second.bound()) > 0.99 * series_reach<terms>());
        Vec3* x = batch.x.data();
        std::size_t left = batch.x.size();
        if (gentle) {
            for (; left >= slots_in_step; left -= slots_in_step, x += slots_in_step) {
                run(std::true_type{}, std::integral_constant<std::size_t, slots_in_step>{}, x);
            }
        }
        for (; left > 0; --left, ++x) {
            run(std::false_type{}, std::integral_constant<std::size_t, 1>{}, x);
        }
    }
};

using Strain = Twists<false>;
using TwoScale = Twists<true>;

} // namespace
} // namespace leastbias::detail

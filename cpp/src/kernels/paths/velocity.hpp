// The velocities of point vortices. Two pairs share each division.
//
// Every layout offers slots() vectors of positions, and velocity(x, out). A layout with `width` 1
// holds one member, so largest(value) has to compare its lanes.
#pragma once

#include <vector>

#include "kernels/layout/vortex_lanes.hpp"
#include "kernels/simd/elementary.hpp"
#include "plan/pair_plan.hpp"

namespace leastbias::detail {
namespace {

struct Slopes {
    Vec first;
    Vec second;
};

// 2πG′ of two pairs, from the differences of their positions.
class Interaction {
  public:
    // The floor gives a vortex no pull on itself, and lets tracers coincide.
    explicit Interaction(const PairPlan& plan) : plan_(plan), core_(plan.core_squared + 1e-100) {}

    template <bool Screened>
    [[nodiscard]] LEASTBIAS_INLINE Slopes slopes(const Vec3& first, const Vec3& second) const {
        const Vec a = squared(first);
        const Vec b = squared(second);
        const Vec both = 1.0 / (a * b);
        return {slope<Screened>(a, b, both), slope<Screened>(b, a, both)};
    }

    // The same, but a lane of `first` shares its division with the neighbouring lane of `second`.
    template <bool Screened>
    [[nodiscard]] LEASTBIAS_INLINE Slopes crossed_slopes(const Vec3& first,
                                                         const Vec3& second) const {
        const Vec a = squared(first);
        const Vec b = swap_neighbours(squared(second));
        const Vec both = 1.0 / (a * b);
        return {slope<Screened>(a, b, both), swap_neighbours(slope<Screened>(b, a, both))};
    }

  private:
    [[nodiscard]] LEASTBIAS_INLINE Vec squared(const Vec3& d) const {
        return madd(d.z, d.z, madd(d.y, d.y, madd(d.x, d.x, splat(core_))));
    }

    template <bool Screened>
    [[nodiscard]] LEASTBIAS_INLINE Vec slope(Vec own, Vec other, Vec both) const {
        if constexpr (Screened) {
            return madd(both, other, (2 * pi) * chebyshev(plan_.screening_slope, own - core_));
        } else {
            return both * other;
        }
    }

    static LEASTBIAS_INLINE Vec swap_neighbours(Vec value) {
        Vec swapped{};
#pragma GCC unroll 8
        for (std::size_t lane = 0; lane < lanes; ++lane) {
            swapped[lane] = value[lane ^ 1U];
        }
        return swapped;
    }

    const PairPlan& plan_;
    double core_;
};

// A lane holds a member, and each pair is visited once. An odd number of sites gets one more, which
// stands still.
class MemberVelocity {
  public:
    static constexpr std::size_t width = lanes;

    explicit MemberVelocity(const PairPlan& plan)
        : plan_(plan), interaction_(plan), circulation_(plan.size() + plan.size() % 2) {
        for (std::size_t site = 0; site < plan.size(); ++site) {
            circulation_[site].value = splat(plan.circulation[site]);
        }
    }

    [[nodiscard]] std::size_t slots() const { return circulation_.size(); }
    static std::size_t slot_of(std::size_t site) { return site; }
    static std::size_t lane_of(std::size_t /*site*/, std::size_t lane) { return lane; }
    static Vec largest(Vec value) { return value; }

    template <bool Screened> void velocity(const Vec3* x, Vec3* out) const {
        const std::size_t count = slots();
        const Cell* strength = circulation_.data();
        for (std::size_t site = 0; site < count; ++site) {
            out[site] = {Vec{}, Vec{}, Vec{}};
        }
        for (std::size_t i = 0; i < plan_.active; i += 2) {
            Vec3 first = out[i];
            Vec3 second = out[i + 1];
            const Vec3 own = x[i + 1] - x[i];
            const Vec own_slope = interaction_.slopes<Screened>(own, own).first;
            first = madd(strength[i + 1].value * own_slope, own, first);
            second = nmadd(strength[i].value * own_slope, own, second);
            for (std::size_t j = i + 2; j < count; j += 2) {
                const Vec3 a = x[j] - x[i];
                const Vec3 b = x[j + 1] - x[i + 1];
                const Vec3 c = x[j + 1] - x[i];
                const Vec3 d = x[j] - x[i + 1];
                const auto [along_a, along_b] = interaction_.slopes<Screened>(a, b);
                const auto [along_c, along_d] = interaction_.slopes<Screened>(c, d);
                first = madd(strength[j + 1].value * along_c, c,
                             madd(strength[j].value * along_a, a, first));
                second = madd(strength[j + 1].value * along_b, b,
                              madd(strength[j].value * along_d, d, second));
                out[j] = nmadd(strength[i + 1].value * along_d, d,
                               nmadd(strength[i].value * along_a, a, out[j]));
                out[j + 1] = nmadd(strength[i + 1].value * along_b, b,
                                   nmadd(strength[i].value * along_c, c, out[j + 1]));
            }
            out[i] = first;
            out[i + 1] = second;
        }
        for (std::size_t site = 0; site < count; ++site) {
            const double factor = site < plan_.size() ? 1 / (2 * pi) : 0;
            out[site] = cross(out[site], splat(factor) * x[site]);
        }
    }

  private:
    const PairPlan& plan_;
    Interaction interaction_;
    std::vector<Cell> circulation_;
};

// What the layouts share in which a lane holds a site of one member.
class SitesInLanes {
  public:
    static constexpr std::size_t width = 1;

    explicit SitesInLanes(const PairPlan& plan)
        : plan_(plan), interaction_(plan), circulation_((plan.size() + lanes - 1) / lanes),
          factor_(circulation_.size()) {
        for (std::size_t site = 0; site < plan.size(); ++site) {
            circulation_[site / lanes].value[site % lanes] = plan.circulation[site];
            factor_[site / lanes].value[site % lanes] = 1 / (2 * pi);
        }
    }

    [[nodiscard]] std::size_t slots() const { return circulation_.size(); }
    static std::size_t slot_of(std::size_t site) { return site / lanes; }
    static std::size_t lane_of(std::size_t site, std::size_t /*lane*/) { return site % lanes; }

    // One site's vector in every lane.
    static LEASTBIAS_INLINE Vec3 spread(const Vec3* x, std::size_t site) {
        const Vec3& slot = x[site / lanes];
        const std::size_t lane = site % lanes;
        return {splat(slot.x[lane]), splat(slot.y[lane]), splat(slot.z[lane])};
    }

    static Vec largest(Vec value) {
        double most = value[0];
        for (std::size_t lane = 1; lane < lanes; ++lane) {
            most = value[lane] > most ? value[lane] : most;
        }
        return splat(most);
    }

  protected:
    const PairPlan& plan_;
    Interaction interaction_;
    std::vector<Cell> circulation_;
    std::vector<Cell> factor_; // 1/2π, or 0 in the lanes beyond the last site
};

// For a small member with no others to fill the lanes. It visits each pair from both ends, and has
// the bits of MemberVelocity: the sums are in the same order, and the same pairs share a division.
class LoneVelocity : public SitesInLanes {
  public:
    using SitesInLanes::SitesInLanes;

    template <bool Screened> LEASTBIAS_INLINE void velocity(const Vec3* x, Vec3* out) const {
        for (std::size_t slot = 0; slot < slots(); ++slot) {
            Vec3 pull{Vec{}, Vec{}, Vec{}};
            for (std::size_t j = 0; j < plan_.active; j += 2) {
                const Vec3 a = spread(x, j) - x[slot];
                const Vec3 b = spread(x, j + 1) - x[slot];
                const Slopes slopes = interaction_.crossed_slopes<Screened>(a, b);
                const Vec& strength = circulation_[j / lanes].value;
                pull = madd(strength[j % lanes + 1] * slopes.second, b,
                            madd(strength[j % lanes] * slopes.first, a, pull));
            }
            out[slot] = cross(pull, factor_[slot].value * x[slot]);
        }
    }
};

// For large members. Each pair is visited once.
class VortexVelocity : public SitesInLanes {
  public:
    using SitesInLanes::SitesInLanes;

    template <bool Screened> void velocity(const Vec3* x, Vec3* out) const {
        const std::size_t count = slots();
        for (std::size_t slot = 0; slot < count; ++slot) {
            out[slot] = {Vec{}, Vec{}, Vec{}};
        }
        // Two sites at a time meet all those after them. The lanes are even, so both share a slot.
        for (std::size_t site = 0; site < plan_.active; site += 2) {
            const std::size_t own = site / lanes;
            const std::size_t lane = site % lanes;
            Row first = row(x, site);
            Row second = row(x, site + 1);
            const auto meet = [&](std::size_t slot, bool within) {
                const Vec3 a = x[slot] - first.x;
                const Vec3 b = x[slot] - second.x;
                Slopes slopes = interaction_.slopes<Screened>(a, b);
                if (within) {
                    slopes.first = select(first_lanes(lane + 1), Vec{}, slopes.first);
                    slopes.second = select(first_lanes(lane + 2), Vec{}, slopes.second);
                }
                const Vec strengths = circulation_[slot].value;
                first.pull = madd(strengths * slopes.first, a, first.pull);
                second.pull = madd(strengths * slopes.second, b, second.pull);
                out[slot] = nmadd(second.strength * slopes.second, b,
                                  nmadd(first.strength * slopes.first, a, out[slot]));
            };
            meet(own, true);
            for (std::size_t slot = own + 1; slot < count; ++slot) {
                meet(slot, false);
            }
            const Mask earlier = first_lanes(lane + 1);
            const Mask both = first_lanes(lane + 2) & ~first_lanes(lane);
            const Vec3 pulls = select(earlier, total(first.pull), total(second.pull));
            out[own] = select(both, out[own] + pulls, out[own]);
        }
        for (std::size_t slot = 0; slot < count; ++slot) {
            out[slot] = factor_[slot].value * cross(out[slot], x[slot]);
        }
    }

  private:
    struct Row {
        Vec3 x;
        Vec strength;
        Vec3 pull;
    };

    [[nodiscard]] LEASTBIAS_INLINE Row row(const Vec3* x, std::size_t site) const {
        return {spread(x, site),
                splat(circulation_[site / lanes].value[site % lanes]),
                {Vec{}, Vec{}, Vec{}}};
    }

    static LEASTBIAS_INLINE Vec3 total(const Vec3& sums) {
        return {VortexLanes::total(sums.x), VortexLanes::total(sums.y), VortexLanes::total(sums.z)};
    }
};

} // namespace
} // namespace leastbias::detail

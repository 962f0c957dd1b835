// The velocities of point vortices, visiting each pair once. Two pairs share each division.
//
// Both layouts offer slots() vectors of positions, and velocity(x, out). A layout with `width` 1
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
        if constexpr (Screened) {
            return {madd(both, b, screening(a)), madd(both, a, screening(b))};
        } else {
            return {both * b, both * a};
        }
    }

  private:
    [[nodiscard]] LEASTBIAS_INLINE Vec squared(const Vec3& d) const {
        return madd(d.z, d.z, madd(d.y, d.y, madd(d.x, d.x, splat(core_))));
    }

    [[nodiscard]] LEASTBIAS_INLINE Vec screening(Vec softened) const {
        return (2 * pi) * chebyshev(plan_.screening_slope, softened - core_);
    }

    const PairPlan& plan_;
    double core_;
};

// A lane holds a member.
class MemberVelocity {
  public:
    static constexpr std::size_t width = lanes;

    explicit MemberVelocity(const PairPlan& plan) : plan_(plan), interaction_(plan) {}

    [[nodiscard]] std::size_t slots() const { return plan_.size(); }
    static std::size_t slot_of(std::size_t site) { return site; }
    static std::size_t lane_of(std::size_t /*site*/, std::size_t lane) { return lane; }
    static Vec largest(Vec value) { return value; }

    template <bool Screened> void velocity(const Vec3* x, Vec3* out) const {
        const std::size_t count = plan_.size();
        for (std::size_t site = 0; site < count; ++site) {
            out[site] = {Vec{}, Vec{}, Vec{}};
        }
        for (std::size_t i = 0; i < plan_.active; ++i) {
            const Vec strength = splat(plan_.circulation[i]);
            Vec3 pull = out[i];
            const auto add = [&](std::size_t j, Vec slope, const Vec3& d) {
                pull = madd(plan_.circulation[j] * slope, d, pull);
                out[j] = nmadd(strength * slope, d, out[j]);
            };
            for (std::size_t j = i + 1; j < count; j += 2) {
                const std::size_t next = j + 1 < count ? j + 1 : j;
                const Vec3 first = x[j] - x[i];
                const Vec3 second = x[next] - x[i];
                const Slopes slopes = interaction_.slopes<Screened>(first, second);
                add(j, slopes.first, first);
                if (next != j) {
                    add(next, slopes.second, second);
                }
            }
            out[i] = pull;
        }
        for (std::size_t site = 0; site < count; ++site) {
            out[site] = splat(1 / (2 * pi)) * cross(out[site], x[site]);
        }
    }

  private:
    const PairPlan& plan_;
    Interaction interaction_;
};

// A lane holds a vortex of one member.
class VortexVelocity {
  public:
    static constexpr std::size_t width = 1;

    explicit VortexVelocity(const PairPlan& plan)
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

    static Vec largest(Vec value) {
        double most = value[0];
        for (std::size_t lane = 1; lane < lanes; ++lane) {
            most = value[lane] > most ? value[lane] : most;
        }
        return splat(most);
    }

    template <bool Screened> void velocity(const Vec3* x, Vec3* out) const {
        const std::size_t count = slots();
        for (std::size_t slot = 0; slot < count; ++slot) {
            out[slot] = {Vec{}, Vec{}, Vec{}};
        }
        // Two sites at a time meet all those after them. The lanes are even, so both share a slot.
        for (std::size_t site = 0; site < plan_.active; site += 2) {
            const std::size_t own = site / lanes;
            const std::size_t lane = site % lanes;
            Row first = row(x, own, lane);
            Row second = row(x, own, lane + 1);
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

    [[nodiscard]] LEASTBIAS_INLINE Row row(const Vec3* x, std::size_t slot,
                                           std::size_t lane) const {
        return {{splat(x[slot].x[lane]), splat(x[slot].y[lane]), splat(x[slot].z[lane])},
                splat(circulation_[slot].value[lane]),
                {Vec{}, Vec{}, Vec{}}};
    }

    static LEASTBIAS_INLINE Vec3 total(const Vec3& sums) {
        return {VortexLanes::total(sums.x), VortexLanes::total(sums.y), VortexLanes::total(sums.z)};
    }

    const PairPlan& plan_;
    Interaction interaction_;
    std::vector<Cell> circulation_;
    std::vector<Cell> factor_; // 1/2π, or 0 in the lanes beyond the last site
};

} // namespace
} // namespace leastbias::detail

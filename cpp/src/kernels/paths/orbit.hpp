// The frame that turns with each member's fastest pair.
//
// A close pair circles its centre far faster than anything else moves, and the steps would have to
// draw that circle. So they advance the centre in place of both vortices, and the separation as
// seen from a frame that turns at the pair's own rate, in which it nearly stands still. This is a
// change of variables, so the order holds whichever pair is chosen.
#pragma once

#include <array>
#include <vector>

#include "kernels/paths/track.hpp"
#include "kernels/paths/velocity.hpp"

namespace leastbias::detail {
namespace {

// Its variables are the layout's slots, with the pair at its centre, and then the separation.
template <class Layout> class Orbit {
  public:
    Orbit(const PairPlan& plan, std::size_t slots)
        : plan_(plan), interaction_(plan), signs_(slots), shares_(slots) {}

    void choose(std::size_t lane, Partners pair) {
        const auto mark = [&](std::size_t site, double sign, double share) {
            signs_[Layout::slot_of(site)].value[Layout::lane_of(site, lane)] = sign;
            shares_[Layout::slot_of(site)].value[Layout::lane_of(site, lane)] = share;
        };
        mark(pairs_[lane].first, 0, 0);
        mark(pairs_[lane].second, 0, 0);
        pairs_[lane] = pair;
        double sum = 0;
        if (pair.first != pair.second) {
            sum = plan_.circulation[pair.first] + plan_.circulation[pair.second];
            mark(pair.first, 1, plan_.circulation[pair.second] / sum);
            mark(pair.second, -1, -plan_.circulation[pair.first] / sum);
        }
        for (std::size_t own = lane; own < lanes; own += Layout::width) {
            circulation_[own] = sum;
        }
    }

    // Sets the frame by the positions x, and writes their variables.
    void enter(const Vec3* x, Vec3* variables) {
        const Vec3 apart = difference(x);
        for (std::size_t slot = 0; slot < signs_.size(); ++slot) {
            variables[slot] = nmadd(shares_[slot].value, apart, x[slot]);
        }
        const Vec3 centre = at_first(variables);
        const Mask paired = circulation_ != 0;
        const Vec3 none{Vec{}, Vec{}, Vec{}};
        const Vec radius = sqrt(dot(centre, centre));
        axis_ = select(paired, (1.0 / radius) * centre, none);
        ahead_ = select(paired, normalised(cross(centre, apart)), none);
        outward_ = cross(ahead_, axis_);
        const Vec slope = plan_.screened() ? interaction_.slopes<true>(apart, apart).first
                                           : interaction_.slopes<false>(apart, apart).first;
        rate_ = select(paired, circulation_ * radius * slope * (1 / (2 * pi)), Vec{});
        variables[signs_.size()] = {dot(apart, outward_), dot(apart, ahead_), dot(apart, axis_)};
    }

    [[nodiscard]] Vec rate() const { return rate_; }

    // Two of the frame's axes. The third stands still.
    struct Frame {
        Vec3 outward;
        Vec3 ahead;
    };

    // The angle may not pass π.
    [[nodiscard]] LEASTBIAS_NOINLINE Frame after(Vec time) const {
        const Circle turn = circle(rate_ * time);
        return {madd(turn.sin, ahead_, turn.cos * outward_),
                nmadd(turn.sin, outward_, turn.cos * ahead_)};
    }

    [[nodiscard]] LEASTBIAS_INLINE Vec3 separation(const Frame& frame, const Vec3& seen) const {
        return madd(seen.x, frame.outward, madd(seen.y, frame.ahead, seen.z * axis_));
    }

    [[nodiscard]] LEASTBIAS_INLINE Vec3 position(std::size_t slot, const Vec3& variable,
                                                 const Vec3& apart) const {
        return madd(shares_[slot].value, apart, variable);
    }

    // Turns the slots' velocities into the slopes of the variables, which lie `stride` apart.
    LEASTBIAS_INLINE void convert(const Frame& frame, const Vec3& seen, const Vec3* velocity,
                                  Vec3* slopes, std::size_t stride) const {
        const Vec3 parting = difference(velocity);
        for (std::size_t slot = 0; slot < signs_.size(); ++slot) {
            slopes[slot * stride] = nmadd(shares_[slot].value, parting, velocity[slot]);
        }
        slopes[signs_.size() * stride] = {madd(rate_, seen.y, dot(parting, frame.outward)),
                                          nmadd(rate_, seen.x, dot(parting, frame.ahead)),
                                          dot(parting, axis_)};
    }

  private:
    // Both ways of picking a member's sites are exact, so the layouts agree to the bit.
    [[nodiscard]] LEASTBIAS_INLINE Vec3 difference(const Vec3* x) const {
        if constexpr (Layout::width == 1) {
            return Layout::spread(x, pairs_[0].first) - Layout::spread(x, pairs_[0].second);
        } else {
            Vec3 sum = signs_[0].value * x[0];
            for (std::size_t slot = 1; slot < signs_.size(); ++slot) {
                sum = madd(signs_[slot].value, x[slot], sum);
            }
            return sum;
        }
    }

    [[nodiscard]] Vec3 at_first(const Vec3* x) const {
        if constexpr (Layout::width == 1) {
            return Layout::spread(x, pairs_[0].first);
        } else {
            Vec3 found = x[0];
            for (std::size_t slot = 1; slot < signs_.size(); ++slot) {
                found = select(signs_[slot].value > 0, x[slot], found);
            }
            return found;
        }
    }

    const PairPlan& plan_;
    Interaction interaction_;
    std::array<Partners, Layout::width> pairs_{};
    std::vector<Cell> signs_;  // 1 at the first site, and −1 at the second
    std::vector<Cell> shares_; // of the separation, by which each site is off the centre
    Vec circulation_{};        // the pair's sum, or 0 where there is none
    Vec rate_{};
    Vec3 axis_{};
    Vec3 outward_{};
    Vec3 ahead_{};
};

} // namespace
} // namespace leastbias::detail

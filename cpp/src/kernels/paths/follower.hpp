// Adaptive Runge–Kutta steps. Each lane keeps its own time, and takes a new member when it is done.
#pragma once

#include <array>
#include <vector>

#include "kernels/paths/dop853.hpp"
#include "kernels/paths/velocity.hpp"
#include "runtime/dispatch.hpp"

namespace leastbias::detail {
namespace {

template <class Layout> class Follower {
  public:
    Follower(const FollowJob& job, Members members)
        : job_(job), layout_(job.plan), waiting_(members),
          x_(layout_.slots(), {Vec{}, Vec{}, splat(1)}), trial_(x_),
          slopes_(dop853::stages * x_.size()) {}

    void run() {
        for (std::size_t lane = 0; lane < Layout::width; ++lane) {
            take_next(lane);
        }
        while (busy_ > 0) {
            Vec lengths{};
            for (std::size_t lane = 0; lane < lanes; ++lane) {
                lengths[lane] = tracks_[lane % Layout::width].length();
            }
            const Vec errors = attempt(lengths);
            // An error of order 8 changes with the eighth power of the step.
            const Vec growth = 0.9 / sqrt(sqrt(sqrt(errors)));
            for (std::size_t slot = 0; slot < x_.size(); ++slot) {
                x_[slot] = select(errors <= 1, trial_[slot], x_[slot]);
            }
            for (std::size_t lane = 0; lane < Layout::width; ++lane) {
                if (tracks_[lane].busy) {
                    settle(lane, errors[lane] <= 1, growth[lane]);
                }
            }
        }
    }

  private:
    struct Track {
        bool busy = false;
        bool rejected = false; // the last attempt was
        std::size_t member = 0;
        std::size_t leg = 0; // counted through all the frames
        double left = 0;     // of this leg
        double step = 0;

        // Two even steps reach the end of a leg more safely than a long and a short one.
        [[nodiscard]] double length() const {
            if (left <= 1.05 * step) {
                return left;
            }
            return left < 2 * step ? left / 2 : step;
        }
    };

    // Fills trial_, and returns each member's error over the tolerance.
    Vec attempt(Vec lengths) {
        find_slope(x_.data(), 0);
        advance_stages<1>(lengths);
        Vec fifth{};
        Vec third{};
        for (std::size_t slot = 0; slot < x_.size(); ++slot) {
            const Vec3 a = combined<dop853::stages>(dop853::fifth_error, slot);
            const Vec3 b = combined<dop853::stages>(dop853::third_error, slot);
            fifth = max(fifth, dot(a, a));
            third = max(third, dot(b, b));
            const Vec3 change = combined<dop853::stages>(dop853::solution, slot);
            trial_[slot] = normalised(madd(lengths, change, x_[slot]));
        }
        fifth = Layout::largest(fifth);
        const Vec size = sqrt(madd(splat(0.01), Layout::largest(third), fifth) + 1e-300);
        return (lengths / job_.course.tolerance) * (fifth / size);
    }

    template <std::size_t Stage> void advance_stages(Vec lengths) {
        for (std::size_t slot = 0; slot < x_.size(); ++slot) {
            trial_[slot] = madd(lengths, combined<Stage>(dop853::stage[Stage], slot), x_[slot]);
        }
        find_slope(trial_.data(), Stage);
        if constexpr (Stage + 1 < dop853::stages) {
            advance_stages<Stage + 1>(lengths);
        }
    }

    template <std::size_t Count>
    [[nodiscard]] LEASTBIAS_INLINE Vec3 combined(const dop853::Weights& weights,
                                                 std::size_t slot) const {
        Vec3 sum = splat(weights.of[0]) * slopes_[slot];
#pragma GCC unroll 12
        for (std::size_t stage = 1; stage < Count; ++stage) {
            if (weights.of[stage] != 0) {
                sum = madd(splat(weights.of[stage]), slopes_[stage * x_.size() + slot], sum);
            }
        }
        return sum;
    }

    __attribute__((noinline)) void find_slope(const Vec3* x, std::size_t stage) {
        if (job_.plan.screened()) {
            layout_.template velocity<true>(x, &slopes_[stage * x_.size()]);
        } else {
            layout_.template velocity<false>(x, &slopes_[stage * x_.size()]);
        }
    }

    void settle(std::size_t lane, bool accepted, double growth) {
        Track& track = tracks_[lane];
        const double length = track.length();
        const double most = track.rejected ? 1 : 6;
        const double capped = growth > most ? most : growth;
        const double factor = capped >= 0.2 ? capped : 0.2; // also after a NaN
        // A step that the end of a leg cut short says nothing against a longer one.
        const bool keep = accepted && growth >= 1 && length * factor < track.step;
        track.step = keep ? track.step : length * factor;
        track.rejected = !accepted;
        if (!keep && track.step < job_.course.shortest_step) {
            job_.stops[track.member] = {true, track.leg, track.left};
            store(lane, 0);
            release(lane);
            return;
        }
        if (!accepted) {
            return;
        }
        track.left -= length;
        if (track.left > 0) {
            return;
        }
        const std::size_t legs = job_.course.legs.size();
        track.left = job_.course.legs[++track.leg % legs];
        if (track.leg % legs == 0) {
            store(lane, track.leg / legs - 1);
        }
        if (track.leg == legs * job_.course.frames) {
            release(lane);
        }
    }

    void store(std::size_t lane, std::size_t frame) {
        const PairPlan& plan = job_.plan;
        const std::size_t row = tracks_[lane].member * job_.course.frames + frame;
        for (std::size_t site = 0; site < plan.size(); ++site) {
            read_lane(x_[Layout::slot_of(site)], Layout::lane_of(site, lane),
                      &job_.paths.positions[3 * (row * plan.size() + plan.vortex[site])]);
        }
        job_.paths.steps[row] = tracks_[lane].step;
    }

    void release(std::size_t lane) {
        tracks_[lane] = {};
        --busy_;
        take_next(lane);
    }

    void take_next(std::size_t lane) {
        if (waiting_.begin == waiting_.end) {
            return;
        }
        const PairPlan& plan = job_.plan;
        const std::size_t member = waiting_.begin++;
        for (std::size_t site = 0; site < plan.size(); ++site) {
            write_lane(x_[Layout::slot_of(site)], Layout::lane_of(site, lane),
                       &job_.positions[3 * (member * plan.size() + plan.vortex[site])]);
        }
        tracks_[lane] = {true, false, member, 0, job_.course.legs[0], job_.steps[member]};
        ++busy_;
    }

    const FollowJob& job_;
    Layout layout_;
    Members waiting_;
    std::array<Track, Layout::width> tracks_{};
    std::size_t busy_ = 0;
    std::vector<Vec3> x_;
    std::vector<Vec3> trial_;
    std::vector<Vec3> slopes_; // (stage, slot)
};

} // namespace
} // namespace leastbias::detail

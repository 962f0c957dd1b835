// Adaptive Runge–Kutta steps. Each lane keeps its own time, and takes a new member when it is done.
#pragma once

#include <array>
#include <utility>
#include <vector>

#include "averaging/averaging.hpp"
#include "kernels/paths/orbit.hpp"
#include "kernels/paths/track.hpp"
#include "kernels/paths/velocity.hpp"
#include "plan/dop853.hpp"
#include "runtime/dispatch.hpp"

namespace leastbias::detail {
namespace {

template <class Layout> class Follower {
  public:
    LEASTBIAS_NOINLINE explicit Follower(const FollowJob& job)
        : job_(job), layout_(job.plan), orbit_(job.plan, layout_.slots()),
          x_(layout_.slots(), {Vec{}, Vec{}, splat(1)}), trial_(x_), velocity_(x_),
          start_(x_.size() + 1), slopes_(dop853::stages * start_.size()) {}

    // Follows the tracks, last first, until only `spared` are left, and returns those.
    std::vector<Track> run(std::vector<Track> tracks, std::size_t spared = 0) {
        waiting_ = std::move(tracks);
        for (std::size_t lane = 0; lane < Layout::width; ++lane) {
            take_next(lane);
        }
        while (busy_ > spared) {
            step();
        }
        for (std::size_t lane = 0; lane < Layout::width; ++lane) {
            if (tracks_[lane].busy()) {
                waiting_.push_back(std::move(updated(lane)));
            }
        }
        return std::move(waiting_);
    }

  private:
    // The rest of the flow shakes a pair twice a turn, and the estimate of the error must see that.
    static constexpr double largest_turn = 2.9;
    static constexpr std::size_t steps_with_one_pair = 8;
    static constexpr std::size_t steps_between_skips = 64;
    // Skipping is scalar code. A large system gains by it only at steps this near the shortest.
    static constexpr double crawl = 100;
    static constexpr double most_steps_to_land = 1024; // after a skip, however short they are

    void step() {
        orbit_.enter(x_.data(), start_.data());
        const Vec longest = largest_turn / abs(orbit_.rate());
        Vec lengths{};
        for (std::size_t lane = 0; lane < lanes; ++lane) {
            Track& track = tracks_[lane % Layout::width];
            track.step = longest[lane] < track.step ? longest[lane] : track.step;
            lengths[lane] = track.length();
        }
        const Vec errors = attempt(lengths);
        // An error of order 8 changes with the eighth power of the step. The estimate swings with
        // a pair's phase, so steps grow slowly: following it would get a fifth of them rejected.
        const Vec ideal = 0.8 / sqrt(sqrt(sqrt(errors)));
        const Vec growth = select(ideal > 1, sqrt(sqrt(ideal)), ideal);
        for (std::size_t slot = 0; slot < x_.size(); ++slot) {
            x_[slot] = select(errors <= 1, trial_[slot], x_[slot]);
        }
        for (std::size_t lane = 0; lane < Layout::width; ++lane) {
            if (tracks_[lane].busy()) {
                settle(lane, errors[lane] <= 1, growth[lane]);
            }
        }
    }

    // Fills trial_, and returns each member's error over the tolerance.
    Vec attempt(Vec lengths) {
        const std::size_t last = x_.size();
        find_slopes(x_.data(), orbit_.after(Vec{}), start_[last], 0);
        advance_stages<1>(lengths);
        Vec fifth{};
        Vec third{};
        for (std::size_t slot = 0; slot <= last; ++slot) {
            const Vec3 a = combined<dop853::stages>(dop853::fifth_error, slot);
            const Vec3 b = combined<dop853::stages>(dop853::third_error, slot);
            fifth = max(fifth, dot(a, a));
            third = max(third, dot(b, b));
        }
        place<dop853::stages>(dop853::solution, lengths, orbit_.after(lengths));
        for (Vec3& point : trial_) {
            point = normalised(point);
        }
        fifth = Layout::largest(fifth);
        const Vec size = sqrt(madd(splat(0.01), Layout::largest(third), fifth) + 1e-300);
        return (lengths / job_.course.tolerance) * (fifth / size);
    }

    using Frame = typename Orbit<Layout>::Frame;

    template <std::size_t Stage> void advance_stages(Vec lengths) {
        const Frame frame = orbit_.after(dop853::nodes.of[Stage] * lengths);
        const Vec3 seen = place<Stage>(dop853::stage[Stage], lengths, frame);
        find_slopes(trial_.data(), frame, seen, Stage);
        if constexpr (Stage + 1 < dop853::stages) {
            advance_stages<Stage + 1>(lengths);
        }
    }

    // Fills trial_ with a stage's positions, and returns the pair's separation in the frame.
    template <std::size_t Count>
    LEASTBIAS_INLINE Vec3 place(const dop853::Weights& weights, Vec lengths, const Frame& frame) {
        const std::size_t last = x_.size();
        const Vec3 seen = madd(lengths, combined<Count>(weights, last), start_[last]);
        const Vec3 apart = orbit_.separation(frame, seen);
        for (std::size_t slot = 0; slot < last; ++slot) {
            const Vec3 variable = madd(lengths, combined<Count>(weights, slot), start_[slot]);
            trial_[slot] = orbit_.position(slot, variable, apart);
        }
        return seen;
    }

    template <std::size_t Count>
    [[nodiscard]] LEASTBIAS_INLINE Vec3 combined(const dop853::Weights& weights,
                                                 std::size_t slot) const {
        const Vec3* slopes = &slopes_[slot * dop853::stages];
        Vec3 sum = splat(weights.of[0]) * slopes[0];
#pragma GCC unroll 12
        for (std::size_t stage = 1; stage < Count; ++stage) {
            if (weights.of[stage] != 0) {
                sum = madd(splat(weights.of[stage]), slopes[stage], sum);
            }
        }
        return sum;
    }

    LEASTBIAS_NOINLINE void find_slopes(const Vec3* x, const Frame& frame, const Vec3& seen,
                                        std::size_t stage) {
        if (job_.plan.screened()) {
            layout_.template velocity<true>(x, velocity_.data());
        } else {
            layout_.template velocity<false>(x, velocity_.data());
        }
        orbit_.convert(frame, seen, velocity_.data(), &slopes_[stage], dop853::stages);
    }

    LEASTBIAS_NOINLINE void settle(std::size_t lane, bool accepted, double growth) {
        Track& track = tracks_[lane];
        const double length = track.length();
        track.adapt(accepted, growth);
        track.left -= accepted ? length : 0;
        if (track.step < job_.course.shortest_step &&
            track.left > most_steps_to_land * track.step) {
            // Only a bound pair may need such steps, since its turns can be skipped.
            choose_pair(lane);
            if (!try_skipping(lane)) {
                job_.stops[track.member] = {true, track.leg, track.left};
                store(lane, 0);
                release(lane);
            }
            return;
        }
        if (!accepted) {
            return;
        }
        if (track.left > 0) {
            if (++track.steps_in_leg % steps_with_one_pair == 0) {
                choose_pair(lane);
            }
            if (track.steps_in_leg % steps_between_skips == 1) {
                try_skipping(lane);
            }
            return;
        }
        const std::size_t legs = job_.course.legs.size();
        track.left = job_.course.legs[++track.leg % legs];
        if (track.leg % legs == 0) {
            store(lane, track.leg / legs - 1);
        }
        if (track.leg == legs * job_.course.frames) {
            release(lane);
            return;
        }
        // As a run that starts here would.
        track.steps_in_leg = 0;
        choose_pair(lane);
    }

    void choose_pair(std::size_t lane) {
        Track& track = updated(lane);
        track.pair = fastest_pair(job_.plan, track.points);
        orbit_.choose(lane, track.pair);
    }

    // It leaves a step of the leg, so that landing is always done in one way.
    LEASTBIAS_NOINLINE bool try_skipping(std::size_t lane) {
        const auto [first, second, speed] = tracks_[lane].pair;
        if (first == second || (job_.plan.size() >= fewest_sites_in_lanes &&
                                tracks_[lane].step > crawl * job_.course.shortest_step)) {
            return false;
        }
        Track& track = updated(lane);
        const double skipped =
            skip_turns(job_.plan, first, second, job_.course, track.left - track.step,
                       reinterpret_cast<double*>(track.points.data()));
        if (skipped > 0) {
            track.left -= skipped;
            put(lane);
        }
        return skipped > 0;
    }

    void put(std::size_t lane) {
        for (std::size_t site = 0; site < job_.plan.size(); ++site) {
            write_lane(x_[Layout::slot_of(site)], Layout::lane_of(site, lane),
                       tracks_[lane].points[site].xyz.data());
        }
    }

    // The lane's track, with the positions that it has reached.
    Track& updated(std::size_t lane) {
        Track& track = tracks_[lane];
        for (std::size_t site = 0; site < job_.plan.size(); ++site) {
            read_lane(x_[Layout::slot_of(site)], Layout::lane_of(site, lane),
                      track.points[site].xyz.data());
        }
        return track;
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

    LEASTBIAS_NOINLINE void take_next(std::size_t lane) {
        if (waiting_.empty()) {
            return;
        }
        const Track& track = tracks_[lane] = std::move(waiting_.back());
        waiting_.pop_back();
        put(lane);
        orbit_.choose(lane, track.pair);
        ++busy_;
    }

    const FollowJob& job_;
    Layout layout_;
    Orbit<Layout> orbit_;
    std::vector<Track> waiting_;
    std::array<Track, Layout::width> tracks_{};
    std::size_t busy_ = 0;
    std::vector<Vec3> x_;
    std::vector<Vec3> trial_;
    std::vector<Vec3> velocity_;
    std::vector<Vec3> start_;  // the orbit's variables
    std::vector<Vec3> slopes_; // (variable, stage)
};

inline void follow(const FollowJob& job, Members members) {
    std::vector<Track> tracks = first_tracks(job, members);
    if (job.plan.size() >= fewest_sites_in_lanes) {
        Follower<VortexVelocity>(job).run(std::move(tracks));
        return;
    }
    // The last few members are the sooner done one at a time, with their sites in the lanes.
    constexpr std::size_t spared = lanes / 4;
    Follower<LoneVelocity>(job).run(Follower<MemberVelocity>(job).run(std::move(tracks), spared));
}

} // namespace
} // namespace leastbias::detail

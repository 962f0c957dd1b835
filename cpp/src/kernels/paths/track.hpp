// How far one member of an adaptive run has come, in a form that any layout can take up.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "runtime/dispatch.hpp"

namespace leastbias::detail {
namespace {

// Two sites. There is no pair if they are the same.
struct Partners {
    std::size_t first = 0;
    std::size_t second = 0;
    double speed = 0; // in proportion to the rate at which they circle
};

struct Site {
    std::array<double, 3> xyz;
};

inline Partners fastest_pair(const PairPlan& plan, const std::vector<Site>& points) {
    constexpr double nearest = 1e-24; // squared distances between which the frame is well defined
    constexpr double farthest = 1;
    constexpr double widest_circle = 1e-5; // the squared diameter of a nearly cancelling pair's
    Partners best;
    for (std::size_t i = 0; i < plan.active; ++i) {
        for (std::size_t j = i + 1; j < plan.size(); ++j) {
            double squared = 0;
            for (std::size_t axis = 0; axis < 3; ++axis) {
                const double gap = points[i].xyz[axis] - points[j].xyz[axis];
                squared += gap * gap;
            }
            const double sum = std::abs(plan.circulation[i] + plan.circulation[j]);
            const double excess = std::abs(plan.circulation[i] - plan.circulation[j]);
            // A pair that nearly cancels travels, and has no centre nearby unless it is very tight.
            if (sum > best.speed * (squared + plan.core_squared) && squared > nearest &&
                squared < farthest &&
                (3 * sum > excess || squared * excess * excess < widest_circle * sum * sum)) {
                best = {i, j, sum / (squared + plan.core_squared)};
            }
        }
    }
    return best;
}

struct Track {
    std::vector<Site> points; // as of the last time that they were read from the lanes
    Partners pair;
    std::size_t member = 0;
    double left = 0; // of this leg
    double step = 0;
    std::size_t leg = 0; // counted through all the frames
    std::size_t steps_in_leg = 0;
    bool rejected = false; // the last attempt was

    [[nodiscard]] bool busy() const { return !points.empty(); }

    // Two even steps reach the end of a leg more safely than a long and a short one.
    [[nodiscard]] double length() const {
        if (left <= 1.05 * step) {
            return left;
        }
        return left < 2 * step ? left / 2 : step;
    }

    // Sets the next step after an attempt.
    void adapt(bool accepted, double growth) {
        const double most = rejected ? 1 : 6;
        const double capped = growth > most ? most : growth;
        const double next = length() * (capped >= 0.2 ? capped : 0.2); // also after a NaN
        // A step that the end of a leg cut short says nothing against a longer one.
        const bool keep = accepted && growth >= 1 && next < step;
        step = keep ? step : next;
        rejected = !accepted;
    }
};

// In rising order of their likely cost.
inline std::vector<Track> first_tracks(const FollowJob& job, Members members) {
    const PairPlan& plan = job.plan;
    std::vector<Track> tracks;
    for (std::size_t member = members.begin; member < members.end; ++member) {
        std::vector<Site> points;
        for (const std::size_t vortex : plan.vortex) {
            const double* point = &job.positions[3 * (member * plan.size() + vortex)];
            points.push_back({{point[0], point[1], point[2]}});
        }
        tracks.push_back(
            {points, fastest_pair(plan, points), member, job.course.legs[0], job.steps[member]});
    }
    std::sort(tracks.begin(), tracks.end(),
              [](const Track& a, const Track& b) { return a.pair.speed < b.pair.speed; });
    return tracks;
}

} // namespace
} // namespace leastbias::detail

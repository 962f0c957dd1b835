#include "leastbias/paths.hpp"

#include <algorithm>
#include <cmath>
#include <sstream>
#include <string>
#include <vector>

#include "leastbias/dynamics.hpp"
#include "plan/geometry.hpp"
#include "runtime/dispatch.hpp"
#include "runtime/parallel.hpp"

namespace leastbias {
namespace {

bool all_positive(const Values& values) {
    return std::all_of(values.begin(), values.end(),
                       [](double value) { return value > 0 && std::isfinite(value); });
}

std::string describe_collapse(const detail::PairPlan& plan, const double* positions) {
    double least = 5;
    std::size_t first = 0;
    std::size_t second = 0;
    for (std::size_t i = 0; i < plan.active; ++i) {
        for (std::size_t j = i + 1; j < plan.size(); ++j) {
            const detail::Point d = detail::point_at(positions, plan.vortex[i]) -
                                    detail::point_at(positions, plan.vortex[j]);
            if (dot(d, d) < least) {
                least = dot(d, d);
                first = plan.vortex[i];
                second = plan.vortex[j];
            }
        }
    }
    std::ostringstream text;
    text.precision(2);
    text << "collapsed, with vortices " << first << " and " << second << " only "
         << std::sqrt(least) << " apart,";
    return text.str();
}

} // namespace

Paths follow(const Vortices& vortices, const Course& course, const Values& positions,
             const Values& steps, int threads) {
    const detail::PairPlan& plan = vortices.plan();
    const std::size_t members = vortices.members(positions);
    detail::require(members > 0 && course.frames > 0 && !course.legs.empty(),
                    "a course needs at least one member, one frame and one leg");
    detail::require(steps.size() == members, "steps must have one entry for each member");
    detail::require(all_positive({course.tolerance, course.shortest_step}) &&
                        all_positive(course.legs) && all_positive(steps),
                    "the tolerance, the legs and the steps must be positive");

    Paths paths{Values(positions.size() * course.frames), Values(members * course.frames)};
    std::vector<detail::Stop> stops(members);
    const detail::FollowJob job{plan, course, positions, steps, paths, stops};
    const detail::Kernels& kernels = detail::kernels();
    const bool alone = plan.size() >= detail::fewest_sites_in_lanes;
    detail::for_each_group(members, alone ? 1 : kernels.lanes, alone ? 1 : 32, threads,
                           [&](detail::Members group) { kernels.follow(job, group); });

    for (std::size_t member = 0; member < members; ++member) {
        if (const detail::Stop& stop = stops[member]; stop.collapsed) {
            double time = course.first_time - stop.left;
            for (std::size_t leg = 0; leg <= stop.leg; ++leg) {
                time += course.legs[leg % course.legs.size()];
            }
            const double* last = &paths.positions[3 * plan.size() * member * course.frames];
            throw RunFailure(course.first_member + member, time, describe_collapse(plan, last));
        }
    }
    return paths;
}

} // namespace leastbias

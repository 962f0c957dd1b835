#include "leastbias/vortices.hpp"

#include "plan/geometry.hpp"
#include "plan/pair_plan.hpp"
#include "runtime/dispatch.hpp"
#include "runtime/parallel.hpp"

namespace leastbias {
using detail::Point;

Vortices::Vortices(const Values& circulations, double core_radius, const Values& screening)
    : plan_(std::make_shared<const detail::PairPlan>(circulations, core_radius, screening)) {}

std::size_t Vortices::size() const { return plan_->size(); }

std::size_t Vortices::members(const Values& positions) const {
    detail::require(positions.size() % (3 * size()) == 0,
                    "positions must hold three numbers for each vortex of each member");
    return positions.size() / (3 * size());
}

Values Vortices::energy(const Values& positions, int threads) const {
    constexpr std::size_t batches = 64;
    const auto& kernels = detail::kernels();
    Values result(members(positions));
    detail::for_each_group(result.size(), plan_->large ? 1 : kernels.lanes, batches,
                           useful_threads(*plan_, result.size(), threads),
                           [&](detail::Members group) {
                               kernels.energy(*plan_, positions.data(), group, result.data());
                           });
    return result;
}

Values Vortices::momentum(const Values& positions) const {
    const std::size_t count = members(positions);
    Values result(3 * count);
    for (std::size_t member = 0; member < count; ++member) {
        put_point(result.data(), member, momentum_of(*plan_, &positions[3 * size() * member]));
    }
    return result;
}

Values Vortices::velocity(const Values& positions) const {
    const std::size_t count = members(positions) * size();
    Values result(positions.size());
    for (std::size_t index = 0; index < count; ++index) {
        const std::size_t first = index - index % size();
        const Point x = detail::point_at(positions.data(), index);
        Point pull;
        for (std::size_t site = 0; site < plan_->active; ++site) {
            const std::size_t other = first + plan_->vortex[site];
            if (other != index) {
                const Point d = detail::point_at(positions.data(), other) - x;
                pull = pull + plan_->circulation[site] * interaction_slope(*plan_, dot(d, d)) * d;
            }
        }
        put_point(result.data(), index, cross(pull, x));
    }
    return result;
}

} // namespace leastbias

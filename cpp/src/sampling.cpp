#include "leastbias/sampling.hpp"

#include <cmath>

#include "projection/projection.hpp"
#include "runtime/dispatch.hpp"
#include "runtime/parallel.hpp"

namespace leastbias {

Values metropolis(const Vortices& vortices, const Walk& walk, Values positions, std::size_t sweeps,
                  int threads) {
    const auto& plan = vortices.plan();
    const std::size_t members = vortices.members(positions);
    const auto free_sites = plan.free_sites(walk.held);
    const bool turns = walk.move == Move::turn;
    std::vector<std::size_t> sites;
    Values strength;
    for (std::size_t site = 0; site < (turns ? plan.active : plan.size()); ++site) {
        if (free_sites[site] != 0) {
            sites.push_back(site);
            strength.push_back((strength.empty() ? 0 : strength.back()) +
                               plan.circulation[site] * plan.circulation[site]);
        }
    }
    if (turns && sites.size() < 2) {
        return positions;
    }
    const detail::PotentialTable potential(walk.potential);
    const Values energies = vortices.energy(positions, threads);
    const detail::WalkJob job{plan,     walk,     potential, sites,
                              strength, energies, sweeps,    positions.data()};
    const auto& kernels = detail::kernels();
    for_each_group(members, kernels.lanes, potential,
                   useful_threads(plan, members * sweeps, threads),
                   [&](detail::Members group) { kernels.walk(job, group); });
    return positions;
}

Values project(const Vortices& vortices, const Level& level, const std::vector<std::size_t>& held,
               Values positions, int threads) {
    const auto& plan = vortices.plan();
    const auto free_sites = plan.free_sites(held);
    const auto& kernels = detail::kernels();
    detail::for_each_group(vortices.members(positions), 1, 1, threads, [&](detail::Members one) {
        project_member(kernels, plan, level, free_sites, &positions[3 * plan.size() * one.begin]);
    });
    return positions;
}

Values restore_energy(const Vortices& vortices, const Values& energies, double tolerance,
                      Values positions, int threads) {
    const auto& plan = vortices.plan();
    const Values now = vortices.energy(positions, threads);
    detail::require(energies.size() == now.size(), "each member needs one energy");
    const auto& kernels = detail::kernels();
    detail::for_each_group(now.size(), 1, 1, useful_threads(plan, now.size(), threads),
                           [&](detail::Members one) {
                               const std::size_t k = one.begin;
                               if (std::abs(now[k] - energies[k]) > tolerance) {
                                   detail::restore_energy(kernels, plan, energies[k], tolerance,
                                                          &positions[3 * plan.size() * k]);
                               }
                           });
    return positions;
}

} // namespace leastbias

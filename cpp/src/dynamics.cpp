#include "leastbias/dynamics.hpp"

#include <algorithm>
#include <cmath>
#include <sstream>
#include <utility>

#include "runtime/dispatch.hpp"
#include "runtime/parallel.hpp"

namespace leastbias {
namespace {

using detail::require;

// Symmetric compositions of the second-order step.
Values composition(int order) {
    if (order == 4) { // Suzuki's five stages
        const double outer = 1 / (4 - std::cbrt(4.0));
        return {outer, outer, 1 - 4 * outer, outer, outer};
    }
    if (order == 6) { // Kahan and Li's nine stages
        const double a = 0.39216144400731413928;
        const double b = 0.33259913678935943860;
        const double c = -0.70624617255763935981;
        const double d = 0.08221359629355080023;
        return {a, b, c, d, 1 - 2 * (a + b + c + d), d, c, b, a};
    }
    require(order == 2, "order must be 2, 4 or 6");
    return {1};
}

void check(const Dynamics& dynamics) {
    const Thermostat& thermostat = dynamics.thermostat;
    require(dynamics.dt > 0 && std::isfinite(dynamics.dt), "dt must be positive");
    for (const double value :
         {thermostat.epsilon, thermostat.gamma, thermostat.fine_epsilon, thermostat.fine_gamma,
          thermostat.diffusion, dynamics.energy_tolerance}) {
        require(value >= 0 && std::isfinite(value),
                "epsilon, gamma, diffusion and energy_tolerance must be zero or positive");
    }
    require(thermostat.forcing == Forcing::none || thermostat.forcing == Forcing::langevin ||
                thermostat.fields() > 0,
            "forcing must be none, langevin or that of a thermostat field");
    require(thermostat.forcing != Forcing::langevin || thermostat.diffusion > 0,
            "Langevin dynamics needs a positive diffusion");
    require(thermostat.forcing == Forcing::none || dynamics.energy_tolerance == 0,
            "the energy cannot be held under a thermostat");
}

void throw_first_failure(const std::vector<detail::Outcome>& outcomes, const Ensemble& ensemble,
                         double dt) {
    const detail::Outcome* first = nullptr;
    for (const auto& outcome : outcomes) {
        if (outcome.fault != detail::Fault::none &&
            (first == nullptr || outcome.step < first->step)) {
            first = &outcome;
        }
    }
    if (first != nullptr) {
        throw RunFailure(
            ensemble.first_member + static_cast<std::uint64_t>(first - outcomes.data()),
            static_cast<double>(first->step) * dt,
            first->fault == detail::Fault::not_finite ? "went non-finite"
                                                      : "could not be brought back to its energy");
    }
}

void copy_last_frame(const Values& frames, std::size_t members, Values& state) {
    const std::size_t width = state.size() / members;
    const std::size_t row = frames.size() / members;
    for (std::size_t member = 0; member < members; ++member) {
        std::copy_n(frames.data() + (member + 1) * row - width, width,
                    state.data() + member * width);
    }
}

std::string describe(std::uint64_t member, double time, const std::string& cause) {
    std::ostringstream text;
    text.precision(12);
    text << "member " << member << ' ' << cause << " at time " << time;
    return text.str();
}

} // namespace

RunFailure::RunFailure(std::uint64_t member, double time, const std::string& cause)
    : std::runtime_error(describe(member, time, cause)) {}

Ensemble start(const Vortices& vortices, const Dynamics& dynamics, Values positions, int threads) {
    const std::size_t members = vortices.members(positions);
    const std::size_t fields = dynamics.thermostat.fields();
    Ensemble ensemble;
    ensemble.xi.resize(members * fields);
    detail::kernels().draw_xi(dynamics.seed, fields, {0, members}, ensemble.xi.data());
    ensemble.held_energy = vortices.energy(positions, threads);
    ensemble.energy_correction.resize(members);
    ensemble.positions = std::move(positions);
    return ensemble;
}

Frames advance(const Vortices& vortices, const Dynamics& dynamics, Ensemble& ensemble,
               std::size_t frames, std::size_t steps_per_frame, int threads) {
    check(dynamics);
    const auto& plan = vortices.plan();
    const std::size_t members = vortices.members(ensemble.positions);
    require(members > 0 && frames > 0, "a run needs at least one member and one frame");
    require(ensemble.xi.size() == members * dynamics.thermostat.fields() &&
                ensemble.held_energy.size() == members &&
                ensemble.energy_correction.size() == members,
            "the ensemble does not fit these dynamics; make it with start()");

    Frames result{Values(ensemble.positions.size() * frames), Values(ensemble.xi.size() * frames),
                  Values(members * frames)};
    std::vector<detail::Outcome> outcomes(members);
    const detail::PotentialTable potential(dynamics.thermostat.potential);
    const Values stages = composition(dynamics.order);
    // Threads go inside a member only when that keeps more of them busy: up to half as
    // many pairs of blocks are ready as there are blocks.
    const bool inside =
        std::min(plan.active_blocks / 2, static_cast<std::size_t>(threads)) > members;
    const detail::AdvanceJob job{
        plan,     dynamics, potential, stages, frames, steps_per_frame, inside ? threads : 1,
        ensemble, result,   outcomes};
    const auto& kernels = detail::kernels();
    const auto work = [&](detail::Members group) { kernels.advance(job, group); };
    if (plan.large) {
        detail::for_each_large_group(members, inside ? 1 : kernels.lanes,
                                     inside || potential.has_custom ? 1 : threads, work);
    } else {
        detail::for_each_group(members, kernels.lanes, potential, threads, work);
    }
    throw_first_failure(outcomes, ensemble, dynamics.dt);

    copy_last_frame(result.positions, members, ensemble.positions);
    copy_last_frame(result.xi, members, ensemble.xi);
    copy_last_frame(result.energy_correction, members, ensemble.energy_correction);
    ensemble.step += frames * steps_per_frame;
    return result;
}

} // namespace leastbias

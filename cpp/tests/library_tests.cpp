// The library through its public headers. The sizes cover ragged lanes and several blocks.
#include <algorithm>
#include <cmath>
#include <exception>
#include <stdexcept>
#include <string>

#include "../bench/textbook.hpp"
#include "check.hpp"
#include "leastbias/cpu.hpp"
#include "leastbias/dynamics.hpp"
#include "leastbias/sampling.hpp"

namespace {

namespace lb = leastbias;

lb::Values mixed_circulations(std::size_t count) {
    lb::Values circulations;
    for (std::size_t k = 0; k < count; ++k) {
        circulations.push_back((k % 2 == 0 ? 1 : -1) * (k % 3 == 0 ? 1 : 0.3));
    }
    return circulations;
}

// Well-spaced spirals, a different one for each member.
lb::Values spirals(std::size_t members, std::size_t count) {
    lb::Values points;
    for (std::size_t member = 0; member < members; ++member) {
        for (std::size_t k = 0; k < count; ++k) {
            const double z = (2 * static_cast<double>(k) + 1) / static_cast<double>(count) - 1;
            const double angle =
                (2.4 + 0.001 * static_cast<double>(member)) * static_cast<double>(k);
            const double radius = std::sqrt(1 - z * z);
            points.insert(points.end(), {radius * std::cos(angle), radius * std::sin(angle), z});
        }
    }
    return points;
}

bool close(const lb::Values& a, const lb::Values& b, double tolerance) {
    return std::equal(a.begin(), a.end(), b.begin(), b.end(),
                      [=](double x, double y) { return std::abs(x - y) <= tolerance; });
}

lb::Potential gentle_potential() { return {{{0.5, {2, 0}}, {0.2, {0, 1}}}, {}}; }

void steps_match_the_textbook(Checks& check) {
    for (const std::size_t count : {1, 2, 3, 8, 95, 96, 101, 384, 385, 1030}) {
        const std::size_t members = count < 96 ? 27 : 1;
        const lb::Values circulations = mixed_circulations(count);
        const lb::Vortices vortices(circulations);
        const lb::Dynamics dynamics{0.01, 2, {}, 0, 0};
        lb::Values expected = spirals(members, count);
        lb::Ensemble ensemble = lb::start(vortices, dynamics, expected);
        lb::advance(vortices, dynamics, ensemble, 1, 1, 2);
        for (std::size_t member = 0; member < members; ++member) {
            textbook_step(circulations, dynamics.dt, &expected[3 * count * member]);
        }
        check.that(close(ensemble.positions, expected, 1e-12), "a step matches the textbook's");
    }
}

void paths_do_not_depend_on_how_work_is_cut(Checks& check) {
    for (const std::size_t count : {5, 99}) {
        lb::Values circulations = mixed_circulations(count);
        circulations[1] = 0;
        const lb::Vortices vortices(circulations, 0.05, {0.1, -0.05});
        for (const auto forcing : {lb::Forcing::none, lb::Forcing::strain, lb::Forcing::two_scale,
                                   lb::Forcing::double_bracket, lb::Forcing::langevin}) {
            const lb::Dynamics dynamics{0.02,
                                        2,
                                        {forcing, gentle_potential(), 1, 1, 0.01, 1, 2},
                                        forcing == lb::Forcing::none ? 1e-8 : 0,
                                        7};
            lb::Ensemble whole = lb::start(vortices, dynamics, spirals(count < 96 ? 21 : 2, count));
            lb::Ensemble first = lb::start(vortices, dynamics, spirals(1, count));
            lb::advance(vortices, dynamics, whole, 3, 6, 2);
            lb::advance(vortices, dynamics, first, 1, 1);
            lb::advance(vortices, dynamics, first, 1, 17);
            check.that(
                std::equal(first.positions.begin(), first.positions.end(), whole.positions.begin()),
                "a path has the same bits alone and in pieces");
            check.that(first.positions != spirals(1, count), "the vortices move");
        }
    }
}

void sampling_keeps_what_it_should(Checks& check) {
    const lb::Vortices vortices(mixed_circulations(13));
    const lb::Values before = spirals(5, 13);
    const lb::Values turned =
        lb::metropolis(vortices, {gentle_potential(), lb::Move::turn, {0}, 1, 0, 0}, before, 5, 2);
    check.that(close(vortices.momentum(turned), vortices.momentum(before), 1e-13), "turns keep J");
    check.that(turned[0] == before[0] && turned[3] != before[3], "only free vortices turn");
    const lb::Values shifted =
        lb::metropolis(vortices, {gentle_potential(), lb::Move::shift, {}, 1, 0, 0}, before, 5);
    const lb::Values level = lb::project(vortices, {{0, 0, 1}, 0.2, 1e-12}, {}, shifted, 2);
    check.that(close(vortices.energy(level), lb::Values(5, 0.2), 1e-11), "projection reaches H");
    check.that(std::abs(vortices.momentum(level).back() - 1) < 1e-13, "projection reaches J");
}

void faults_are_reported(Checks& check) {
    const lb::Vortices pair({1, 1});
    const lb::Dynamics dynamics{0.1, 2, {}, 0, 0};
    lb::Ensemble ensemble = lb::start(pair, dynamics, {0, 0, 1, 0, 0, 1});
    check.throws<lb::RunFailure>("coincident vortices",
                                 [&] { lb::advance(pair, dynamics, ensemble, 1, 1); });
    check.that(ensemble.step == 0 && ensemble.positions[2] == 1, "a failure leaves the state");
    check.throws<std::invalid_argument>("no time step",
                                        [&] { lb::advance(pair, {}, ensemble, 1, 1); });
    check.throws<std::invalid_argument>("a wrong shape", [&] { return pair.energy({0, 0, 1}); });
    check.throws<std::invalid_argument>("no vortices", [] { return lb::Vortices(lb::Values{}); });
}

} // namespace

int main(int argc, char** argv) try {
    if (argc > 1 && lb::instruction_set() != argv[1]) {
        return 77; // this processor lacks the set
    }
    Checks check;
    steps_match_the_textbook(check);
    paths_do_not_depend_on_how_work_is_cut(check);
    sampling_keeps_what_it_should(check);
    faults_are_reported(check);
    return check.finish();
} catch (const std::exception& error) {
    std::printf("FAILED: %s\n", error.what());
    return 1;
}

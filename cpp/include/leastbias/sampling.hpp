// Monte Carlo sampling, and projection onto given H and J.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <vector>

#include "leastbias/potential.hpp"
#include "leastbias/vortices.hpp"

namespace leastbias {

enum class Move : std::uint8_t {
    shift, // one vortex jumps
    turn,  // a pair turns about its own momentum, which keeps J
};

struct Walk {
    Potential potential;
    Move move = Move::shift;
    std::vector<std::size_t> held; // vortices that stay where they are
    std::uint64_t seed = 0;
    std::uint64_t first_sweep = 0;
    std::uint64_t first_member = 0;
};

// Metropolis sweeps that keep the density exp(−A). Each member is a chain of its own.
Values metropolis(const Vortices& vortices, const Walk& walk, Values positions, std::size_t sweeps,
                  int threads = 1);

struct Level {
    std::array<double, 3> momentum{};
    double energy = 0;
    double energy_tolerance = 0; // infinity leaves H free
};

// Moves each member a short way to the level. One that cannot get there ends as near as it came.
Values project(const Vortices& vortices, const Level& level, const std::vector<std::size_t>& held,
               Values positions, int threads = 1);

// Moves each member whose H is more than `tolerance` from its entry of `energies` to that energy,
// at the J that it has. This is what Dynamics::energy_tolerance does, for frames between its steps.
Values restore_energy(const Vortices& vortices, const Values& energies, double tolerance,
                      Values positions, int threads = 1);

} // namespace leastbias

// Accurate paths of the vortices' own motion, by an adaptive Runge–Kutta method of order 8.
#pragma once

#include <cstddef>
#include <cstdint>

#include "leastbias/vortices.hpp"

namespace leastbias {

struct Course {
    double tolerance = 0; // on the error that one step adds to any position
    // A member has collapsed if it needs a shorter one, even with its tightest pair averaged.
    double shortest_step = 0;
    // The lengths of time that make up one frame. Steps land on the end of each, so a run that is
    // stopped there and carried on has the same bits.
    Values legs;
    std::size_t frames = 1;
    // These serve only to say who failed, and when.
    double first_time = 0;
    std::uint64_t first_member = 0;
};

struct Paths {
    Values positions; // (member, frame, vortex, 3)
    Values steps;     // (member, frame): the length of step to try next
};

// Follows each member from `positions`, trying a step of its entry of `steps` first. A member's
// path depends on its own rows alone. Throws RunFailure at a collapse.
Paths follow(const Vortices& vortices, const Course& course, const Values& positions,
             const Values& steps, int threads = 1);

} // namespace leastbias

// The arithmetic of a step for systems whose vector field is the caller's own.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>

#include "leastbias/vortices.hpp"

namespace leastbias {

// `count` standard normal numbers, from position `first` of the stream that seed and step name.
Values normal_noise(std::uint64_t seed, std::uint64_t step, std::uint64_t first, std::size_t count);

// Takes a point, and returns as many rates. They need last only until the next call.
using VectorField = std::function<const double*(Values point)>;

// One step of the classical fourth-order method from `start`, which has `size` entries.
Values runge_kutta(const VectorField& field, const double* start, std::size_t size, double dt);

// The same noise for `steps` steps from `first_step` on, written to out[step][count].
void fill_normal_noise(std::uint64_t seed, std::uint64_t first_step, std::size_t steps,
                       std::uint64_t first, std::size_t count, double* out);

} // namespace leastbias

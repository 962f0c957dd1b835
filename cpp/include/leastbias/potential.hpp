// The function A of a target density exp(−A).
#pragma once

#include <array>
#include <cstddef>
#include <functional>
#include <vector>

#include "leastbias/vortices.hpp"

namespace leastbias {

// The first integrals, always in the order H, |J|², Jx, Jy, Jz.
inline constexpr std::size_t integral_count = 5;

struct Monomial {
    double multiplier = 0;
    std::array<unsigned, integral_count> powers{};
};

struct Potential {
    std::vector<Monomial> polynomial;
    // An optional further term. From integrals (5, point) it returns A (point), or with `slopes`
    // A followed by its partial derivatives (6, point). It is called on the caller's thread only.
    std::function<Values(const Values& integrals, bool slopes)> custom;
};

} // namespace leastbias

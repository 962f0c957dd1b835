// Elementary functions of vectors, accurate to rounding.
#pragma once

#include <array>
#include <limits>

#include "kernels/simd/simd.hpp"
#include "plan/pair_plan.hpp"

namespace leastbias::detail {
namespace {

constexpr double inverse_factorial(int n) { return n < 2 ? 1 : inverse_factorial(n - 1) / n; }

// Σₖ (−q)ᵏ/(First + 2k)!
template <int First, int Terms> LEASTBIAS_INLINE Vec alternating_series(Vec q) {
    constexpr double leading = inverse_factorial(First);
    if constexpr (Terms == 1) {
        return splat(leading);
    } else {
        return nmadd(q, alternating_series<First + 2, Terms - 1>(q), splat(leading));
    }
}

// A rotation by θ, as functions of q = θ².
struct Rotation {
    Vec sine;    // sin θ/θ
    Vec versine; // (1 − cos θ)/θ²
};

template <int Terms> LEASTBIAS_INLINE Rotation rotation_series(Vec q) {
    return {alternating_series<1, Terms>(q), alternating_series<2, Terms>(q)};
}

// sin θ/θ and tan(θ/2)/θ, in powers of q.
constexpr double sine_series(int k) { return (k % 2 == 0 ? 1 : -1) * inverse_factorial(2 * k + 1); }
constexpr std::array half_tangent_series{
    0.5, 1.0 / 24, 1.0 / 240, 17.0 / 40320, 31.0 / 725760, 691.0 / 159667200, 5461.0 / 12454041600};

// The first term that a series leaves out moves a point by less than this.
constexpr double series_tolerance = 2e-17;

// The largest q at which that holds.
template <int Terms> constexpr double series_reach() {
    static_assert(Terms == 3 || Terms == 4 || Terms == 6 || Terms == 8);
    return std::array{1.9e-4, 3.3e-3, 0.03, 0.55}[Terms / 2 - 1];
}

// Mends the lanes of `rotation` in which q is beyond `reach`. The others keep their bits, so that
// a member never feels its neighbours.
__attribute__((noinline, unused)) void mend_rotation(Vec q, double reach, Rotation& rotation) {
    const Rotation longer = rotation_series<8>(q);
    rotation.sine = select(q > reach, longer.sine, rotation.sine);
    rotation.versine = select(q > reach, longer.versine, rotation.versine);
    if (any(q > series_reach<8>())) {
        for (std::size_t lane = 0; lane < lanes; ++lane) {
            if (q[lane] > series_reach<8>()) {
                const double half = std::sqrt(q[lane]) / 2;
                const double ratio = std::sin(half) / half;
                rotation.sine[lane] = ratio * std::cos(half);
                rotation.versine[lane] = ratio * ratio / 2;
            }
        }
    }
}

struct Circle {
    Vec cos;
    Vec sin;
};

// For |angle| ≤ π: a series at a quarter of it, doubled twice.
LEASTBIAS_INLINE Circle circle(Vec angle) {
    const Vec quarter = angle * 0.25;
    const Vec q = quarter * quarter;
    Circle c{alternating_series<0, 9>(q), quarter * alternating_series<1, 8>(q)};
    for (int doubling = 0; doubling < 2; ++doubling) {
        const Vec twice = c.sin + c.sin;
        c = {nmadd(twice, c.sin, splat(1)), twice * c.cos};
    }
    return c;
}

// Whole numbers below 2⁵², by writing them into the mantissa of 2⁵².
LEASTBIAS_INLINE Vec to_double(Bits whole) {
    return bit_cast<Vec>(whole | 0x4330000000000000U) - 0x1p52;
}

// For x that is positive, normal and finite.
LEASTBIAS_INLINE Vec unchecked_log(Vec x) {
    // x = 2ᵉm with m in [√½, √2), and ln m = 2 artanh z with z = (m − 1)/(m + 1).
    constexpr std::uint64_t one = 0x3FF0000000000000U;
    constexpr std::uint64_t root_half = 0x3FE6A09E667F3BCDU;
    const Bits shifted = bit_cast<Bits>(x) + (one - root_half);
    const Vec exponent = to_double(shifted >> 52U) - 1023.0;
    const auto m = bit_cast<Vec>((shifted & 0x000FFFFFFFFFFFFFU) + root_half);
    const Vec z = (m - 1.0) / (m + 1.0);
    const Vec z2 = z * z;
    const Vec z4 = z2 * z2;
    Vec even = splat(2.0 / 17); // two half-length chains
    Vec odd = splat(2.0 / 19);
    for (int k = 13; k > 0; k -= 4) {
        even = madd(even, z4, splat(2.0 / k));
        odd = madd(odd, z4, splat(2.0 / (k + 2)));
    }
    return madd(z, madd(odd, z2, even), exponent * 0.69314718055994530942);
}

// NaN for any other x.
LEASTBIAS_INLINE Vec log(Vec x) {
    using Limits = std::numeric_limits<double>;
    return select((x >= Limits::min()) & (x <= Limits::max()), unchecked_log(x),
                  splat(Limits::quiet_NaN()));
}

// A Chebyshev series in xᵢ·xⱼ = 1 − d²/2, by Clenshaw's recurrence.
LEASTBIAS_INLINE Vec chebyshev(const Values& series, Vec d2) {
    const Vec twice = 2.0 - d2;
    Vec later{};
    Vec current{};
    for (std::size_t k = series.size() - 1; k > 0; --k) {
        const Vec earlier = madd(twice, current, series[k] - later);
        later = current;
        current = earlier;
    }
    return madd(twice * 0.5, current, series[0] - later);
}

} // namespace
} // namespace leastbias::detail

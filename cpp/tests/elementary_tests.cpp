// The kernels' own functions against the standard library's and published values.
#include <algorithm>
#include <array>
#include <cmath>

#include "check.hpp"
#include "kernels/pair/pair_flow.hpp"
#include "kernels/simd/noise.hpp"
#include "kernels/thermostat/fields/twist.hpp"

namespace {

using namespace leastbias::detail;

// From the known answers that come with Random123.
void philox_has_the_published_outputs(Checks& check) {
    using Four32 = std::array<std::uint64_t, 4>;
    const auto output = [](Four32 c, std::uint64_t key) {
        const Words w = Philox(key)({Bits{} + c[0], Bits{} + c[1], Bits{} + c[2], Bits{} + c[3]});
        return Four32{w.a[0], w.b[0], w.c[0], w.d[0]};
    };
    check.that(output({}, 0) == Four32{0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8},
               "Philox at zero");
    check.that(output({0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344}, 0x299F31D0A4093822) ==
                   Four32{0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1},
               "Philox at the digits of pi");
}

void functions_are_accurate(Checks& check) {
    double log_error = 0;
    double circle_error = 0;
    for (int k = -10000; k <= 10000; ++k) {
        for (const double x : {std::exp(0.07 * k), 1 + 5e-5 * k}) {
            log_error = std::max(log_error, std::abs(log(splat(x))[0] - std::log(x)) /
                                                std::max(1e-300, std::abs(std::log(x))));
        }
        const double angle = pi * k / 10000;
        const Circle c = circle(splat(angle));
        circle_error = std::max(circle_error,
                                std::hypot(c.cos[0] - std::cos(angle), c.sin[0] - std::sin(angle)));
    }
    check.that(log_error < 6e-16, "the logarithm");
    check.that(circle_error < 2e-15, "sine and cosine");
    check.that(std::isnan(log(splat(0))[0]) && std::isnan(log(splat(-1))[0]),
               "the logarithm's domain");
}

template <int Terms> void series_hold_up_to_their_reach(Checks& check) {
    const double q = series_reach<Terms>();
    const long double angle = std::sqrt(static_cast<long double>(q));
    const Rotation rotation = rotation_series<Terms>(splat(q));
    check.that(std::abs(angle * rotation.sine[0] - std::sin(angle)) < 2e-16L * angle + 2e-17L,
               "the sine's series");
    check.that(std::abs(q * rotation.versine[0] - (1 - std::cos(angle))) < 2e-16L * q + 2e-17L,
               "the versine's series");
    if constexpr (Terms <= 4) {
        check.that(q * std::abs(half_tangent<Terms>(splat(q))[0] - std::tan(angle / 2) / angle) <
                       2e-17L,
                   "the tangent's series");
    }
}

template <int Terms> void shears_hold_up_to_their_reach(Checks& check) {
    const ShearSeries<Terms> series;
    bool hold = true;
    for (int k = 1; k <= 1000; ++k) {
        const double angle = ShearSeries<Terms>::reach * k / 1000;
        const double tangent = series.tangent_multiple * angle;
        const double sine = series.sine_multiple * angle;
        const Vec q = splat(tangent * sine);
        const long double exact = angle;
        const double allowed = series_tolerance + 4e-16 * angle;
        hold =
            hold &&
            std::abs(tangent * series.sum(series.tangent, q)[0] - std::tan(exact / 2)) < allowed &&
            std::abs(sine * series.sum(series.sine, q)[0] - std::sin(exact)) < allowed;
    }
    check.that(hold, "the shears of a twist");
}

} // namespace

int main() {
    Checks check;
    philox_has_the_published_outputs(check);
    functions_are_accurate(check);
    series_hold_up_to_their_reach<3>(check);
    series_hold_up_to_their_reach<4>(check);
    series_hold_up_to_their_reach<8>(check);
    shears_hold_up_to_their_reach<3>(check);
    shears_hold_up_to_their_reach<4>(check);
    shears_hold_up_to_their_reach<6>(check);
    return check.finish();
}

// Turns points about the six axes of an icosahedron in turn, each by an angle that depends on its
// height along the axis.
#pragma once

#include <array>
#include <utility>
#include <vector>

#include "kernels/simd/elementary.hpp"
#include "kernels/thermostat/fields/field_times.hpp"
#include "kernels/thermostat/fields/twist_plan.hpp"

namespace leastbias::detail {
namespace {

// The Chebyshev polynomial T₆ = T₃(T₂) or T₉ = T₃(T₃). Below, a degree of 0 means no fine fields.
template <int Degree> LEASTBIAS_INLINE Vec jets(Vec height) {
    static_assert(Degree == 6 || Degree == 9);
    const auto cubic = [](Vec u) { return u * madd(4.0 * u, u, splat(-3)); };
    return cubic(Degree == 6 ? madd(height + height, height, splat(-1)) : cubic(height));
}

template <int Degree>
LEASTBIAS_INLINE Vec twist_angle(const FieldTimes& times, std::size_t axis, Vec height) {
    const Vec plain = times[axis] * height;
    if constexpr (Degree > 0) {
        return madd(times[axis + icosahedron::axes], jets<Degree>(height), plain);
    } else {
        return plain;
    }
}

template <int Degree>
__attribute__((noinline)) void twist_by_any_angle(std::vector<Vec3>& x, const FieldTimes& times,
                                                  bool reverse) {
    using icosahedron::directions;
    for (std::size_t k = 0; k < icosahedron::axes; ++k) {
        const std::size_t axis = axis_in_turn(k, reverse);
        const Vec3 n{splat(directions[axis][0]), splat(directions[axis][1]),
                     splat(directions[axis][2])};
        for (Vec3& point : x) {
            const Vec angle = twist_angle<Degree>(times, axis, dot(n, point));
            const Vec q = angle * angle;
            Rotation rotation = rotation_series<8>(q);
            if (any(q > series_reach<8>())) {
                mend_rotation(q, series_reach<8>(), rotation);
            }
            const Vec3 across = cross(n, point);
            point = madd(q * rotation.versine, cross(n, across),
                         madd(angle * rotation.sine, across, point));
        }
    }
}

// The first coefficients of an odd series, with the next term folded into them. Trading that term
// for a Chebyshev polynomial on [−reach, reach] leaves 4^−Terms of its error.
template <int Terms, class Series>
std::array<double, Terms> economised(Series series, double reach) {
    constexpr int degree = 2 * Terms + 1;
    std::array<double, Terms> folded{};
    double chebyshev = series(Terms);
    for (int k = Terms - 1; k >= 0; --k) {
        const int below = Terms - k;
        chebyshev *= -reach * reach * (2 * k + 3) * (2 * k + 2) / (4 * below * (degree - below));
        folded[k] = series(k) - chebyshev;
    }
    return folded;
}

// A turn by a small angle θ is three shears, by tan(θ/2), sin θ and tan(θ/2). Each series is a
// multiple of θ times a monic polynomial in the product of the two multiples, which saves a
// multiplication.
template <int Terms> struct ShearSeries {
    static_assert(Terms == 3 || Terms == 4 || Terms == 6);
    // The largest angle at which they are within series_tolerance.
    static constexpr double reach = std::array{0.022, 0.07, 0.15}[Terms / 2 - 1];

    ShearSeries() {
        const auto tangents =
            economised<Terms>([](int k) { return half_tangent_series[k]; }, reach);
        const auto sines = economised<Terms>(sine_series, reach);
        const double leading = tangents.back() * sines.back();
        const double product =
            std::copysign(std::pow(std::abs(leading), 1.0 / (2 * Terms - 1)), leading);
        tangent_multiple = tangents.back() / std::pow(product, Terms - 1);
        sine_multiple = sines.back() / std::pow(product, Terms - 1);
        for (int k = 0; k < Terms - 1; ++k) {
            tangent[k].value = splat(tangents[k] / (tangent_multiple * std::pow(product, k)));
            sine[k].value = splat(sines[k] / (sine_multiple * std::pow(product, k)));
        }
    }

    using Monic = std::array<Cell, Terms - 1>;

    static LEASTBIAS_INLINE Vec sum(const Monic& terms, Vec q) {
        Vec total = q + terms.back().value;
        for (int k = Terms - 3; k >= 0; --k) {
            total = madd(q, total, terms[k].value);
        }
        return total;
    }

    Monic tangent;
    Monic sine;
    double tangent_multiple;
    double sine_multiple;
};

template <int Degree, int Terms> class Twister {
  public:
    static constexpr double reach = ShearSeries<Terms>::reach;

    static void flow(std::vector<Vec3>& x, const FieldTimes& times, bool reverse) {
        Vec largest{};
        for (std::size_t axis = 0; axis < icosahedron::axes; ++axis) {
            const Vec strain = abs(times[axis]);
            largest =
                max(largest, Degree > 0 ? strain + abs(times[axis + icosahedron::axes]) : strain);
        }
        if (!any(largest > reach)) {
            (reverse ? flow_gently<true> : flow_gently<false>)(x, times);
            return;
        }
        std::vector<Vec3> gentle = x;
        if (any(largest <= reach)) {
            (reverse ? flow_gently<true> : flow_gently<false>)(gentle, times);
        }
        twist_by_any_angle<Degree>(x, times, reverse);
        for (std::size_t slot = 0; slot < x.size(); ++slot) {
            x[slot] = select(largest > reach, x[slot], gentle[slot]);
        }
    }

  private:
    static constexpr int block = 8;
    static constexpr int parts = 5;
    static constexpr int twists = block * icosahedron::axes;

    struct Shears {
        Vec tangent;
        Vec sine;
    };

    struct Plan : TwistFrames, ShearSeries<Terms> {
        explicit Plan(bool reverse) : TwistFrames(reverse) {
            for (std::size_t k = 0; k < rates.size(); ++k) {
                const double height = Degree > 0 ? 1 : frames[k].height_scale;
                rates[k] = {splat(height * this->tangent_multiple * frames[k].aspect),
                            splat(height * this->sine_multiple / frames[k].aspect)};
            }
        }
        std::array<Shears, icosahedron::axes> rates;
    };

    template <bool Reverse> static void flow_gently(std::vector<Vec3>& x, const FieldTimes& times) {
        static const Plan plan(Reverse);
        std::array<Shears, icosahedron::axes> rates;
#pragma GCC unroll 6
        for (std::size_t k = 0; k < rates.size(); ++k) {
            const Vec time = Degree > 0 ? splat(1) : times[axis_in_turn(k, Reverse)];
            rates[k].tangent = time * plan.rates[k].tangent;
            rates[k].sine = time * plan.rates[k].sine;
        }
        std::size_t first = 0;
        for (; first + block <= x.size(); first += block) {
            twist_block<Reverse>(&x[first], plan, rates.data(), times);
        }
        if (first < x.size()) {
            std::array<Vec3, block> rest{};
            for (std::size_t k = first; k < x.size(); ++k) {
                rest[k - first] = x[k];
            }
            twist_block<Reverse>(rest.data(), plan, rates.data(), times);
            for (std::size_t k = first; k < x.size(); ++k) {
                x[k] = rest[k - first];
            }
        }
    }

    struct Twist {
        Vec u;
        Vec v;
        Shears by;
        Vec q;
    };

    // A twist is one long chain of operations, so each round takes a part of five twists' chains.
    template <bool Reverse> struct Block {
        Vec3* points;
        const Plan& plan;
        const Shears* rates;
        const FieldTimes& times;
        ScaledTurn enter{}; // loads are scarce, so this stays in registers
        std::array<Twist, parts> begun{};

        template <int... Round>
        LEASTBIAS_INLINE void run(std::integer_sequence<int, Round...> /*rounds*/) {
            ((part<Round, 4>(), part<Round, 3>(), part<Round, 2>(), part<Round, 1>(),
              part<Round, 0>(), forget_memory()),
             ...);
        }

        template <int Round, int Part> LEASTBIAS_INLINE void part() {
            if constexpr (constexpr int k = Round - Part; k >= 0 && k < twists) {
                constexpr std::size_t turn = k / block;
                constexpr std::size_t axis = axis_in_turn(turn, Reverse);
                Vec& u = at<shared_coordinate(axis)>(points[k % block]);
                Vec& v = at<(shared_coordinate(axis) + 1) % 3>(points[k % block]);
                Vec& w = at<(shared_coordinate(axis) + 2) % 3>(points[k % block]);
                const TwistFrames::Frame& frame = plan.frames[turn];
                Twist& p = std::get<k % parts>(begun);
                Vec height;
                if constexpr (Part == 0) {
                    if constexpr (k % block == 0) {
                        pin(enter.first, frame.enter.first);
                        pin(enter.second, frame.enter.second);
                    }
                    pin(p.v, v);
                    pin(height, w);
                    enter(p.v, height);
                    w = height;
                    const Vec base =
                        Degree > 0 ? twist_angle<Degree>(times, axis, height * frame.height_scale)
                                   : height;
                    p.by.tangent = rates[turn].tangent * base;
                    p.by.sine = rates[turn].sine * base;
                } else if constexpr (Part == 1) {
                    p.q = p.by.tangent * p.by.sine;
                } else if constexpr (Part == 2) {
                    p.by.tangent *= plan.sum(plan.tangent, p.q);
                    p.by.sine *= plan.sum(plan.sine, p.q);
                } else if constexpr (Part == 3) {
                    p.u = nmadd(p.by.tangent, p.v, u);
                    p.v = madd(p.by.sine, p.u, p.v);
                } else {
                    p.u = nmadd(p.by.tangent, p.v, p.u);
                    if constexpr (turn % 2 == 1) {
                        pin(height, w);
                        frame.leave(p.v, height);
                        w = rescaled<turn>(height);
                    }
                    u = rescaled<turn>(p.u);
                    v = rescaled<turn>(p.v);
                }
            }
        }

        template <std::size_t Turn> [[nodiscard]] LEASTBIAS_INLINE Vec rescaled(Vec value) const {
            return Turn + 1 == icosahedron::axes ? value * plan.final_scale : value;
        }

        // Or the compiler would try to keep every point in registers.
        static LEASTBIAS_INLINE void forget_memory() { asm volatile("" ::: "memory"); }
    };

    template <bool Reverse>
    __attribute__((noinline)) static void
    twist_block(Vec3* points, const Plan& plan, const Shears* rates, const FieldTimes& times) {
        Block<Reverse>{points, plan, rates, times}.run(
            std::make_integer_sequence<int, twists + parts - 1>{});
    }
};

template <int Degree>
void twist_about_axes(std::vector<Vec3>& x, const FieldTimes& times, bool reverse) {
    if (times.usual <= Twister<Degree, 3>::reach) {
        Twister<Degree, 3>::flow(x, times, reverse);
    } else if (times.usual <= Twister<Degree, 4>::reach) {
        Twister<Degree, 4>::flow(x, times, reverse);
    } else {
        Twister<Degree, 6>::flow(x, times, reverse);
    }
}

} // namespace
} // namespace leastbias::detail

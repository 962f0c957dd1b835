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

// The angle of the turn about one axis, as a function of the height along it.
template <int Degree> struct TwistAngle {
    TwistAngle() = default;
    LEASTBIAS_INLINE TwistAngle(const FieldTimes& times, std::size_t axis)
        : plain(times[axis]), fine(Degree > 0 ? times[axis + icosahedron::axes] : Vec{}) {}

    LEASTBIAS_INLINE Vec operator()(Vec height) const {
        if constexpr (Degree > 0) {
            return madd(fine, jets<Degree>(height), plain * height);
        } else {
            return plain * height;
        }
    }

    Vec plain;
    Vec fine;
};

template <int Degree>
LEASTBIAS_NOINLINE void twist_by_any_angle(std::vector<Vec3>& x, const FieldTimes& times,
                                           bool reverse) {
    using icosahedron::directions;
    for (std::size_t k = 0; k < icosahedron::axes; ++k) {
        const std::size_t axis = axis_in_turn(k, reverse);
        const Vec3 n{splat(directions[axis][0]), splat(directions[axis][1]),
                     splat(directions[axis][2])};
        const TwistAngle<Degree> angle_at(times, axis);
        for (Vec3& point : x) {
            const Vec angle = angle_at(dot(n, point));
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
            flow_gently(x, times, reverse);
            return;
        }
        flow_mixed(x, times, reverse, largest);
    }

  private:
    static constexpr int block = 8;
    static constexpr int parts = 5;
    static constexpr int twists = 2 * block;

    struct Shears {
        Vec tangent;
        Vec sine;
    };

    // What the twists about one axis take from ξ.
    struct Rates : Shears {
        TwistAngle<Degree> angle;
    };

    struct Plan : TwistFrames, ShearSeries<Terms> {
        LEASTBIAS_COLD explicit Plan(bool reverse) : TwistFrames(reverse) {
            for (std::size_t k = 0; k < rates.size(); ++k) {
                const double height = Degree > 0 ? 1 : frames[k].height_scale;
                rates[k] = {splat(height * this->tangent_multiple * frames[k].aspect),
                            splat(height * this->sine_multiple / frames[k].aspect)};
            }
        }
        std::array<Shears, icosahedron::axes> rates;
    };

    // Some lanes turn too far for the series.
    LEASTBIAS_NOINLINE static void flow_mixed(std::vector<Vec3>& x, const FieldTimes& times,
                                              bool reverse, Vec largest) {
        std::vector<Vec3> gentle = x;
        if (any(largest <= reach)) {
            flow_gently(gentle, times, reverse);
        }
        twist_by_any_angle<Degree>(x, times, reverse);
        for (std::size_t slot = 0; slot < x.size(); ++slot) {
            x[slot] = select(largest > reach, x[slot], gentle[slot]);
        }
    }

    static void flow_gently(std::vector<Vec3>& x, const FieldTimes& times, bool reverse) {
        static const std::array<Plan, 2> plans{Plan(false), Plan(true)};
        const Plan& plan = plans[reverse ? 1 : 0];
        std::array<Rates, icosahedron::axes> rates;
#pragma GCC unroll 6
        for (std::size_t k = 0; k < rates.size(); ++k) {
            const Vec time = Degree > 0 ? splat(1) : times[axis_in_turn(k, reverse)];
            rates[k].tangent = time * plan.rates[k].tangent;
            rates[k].sine = time * plan.rates[k].sine;
            if constexpr (Degree > 0) {
                const TwistAngle<Degree> angle(times, axis_in_turn(k, reverse));
                rates[k].angle.plain = angle.plain;
                rates[k].angle.fine = angle.fine;
            }
        }
        std::size_t first = 0;
        for (; first + block <= x.size(); first += block) {
            twist_block(&x[first], plan, rates.data(), reverse);
        }
        if (first < x.size()) {
            std::array<Vec3, block> rest{};
            for (std::size_t k = first; k < x.size(); ++k) {
                rest[k - first] = x[k];
            }
            twist_block(rest.data(), plan, rates.data(), reverse);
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

    // Where the twists about an axis and its twin find their numbers.
    struct Twins {
        const TwistFrames::Frame* frames;
        const Rates* rates;
        Vec* u; // of the first point
        Vec* v;
        Vec* w;
    };

    // A twist is one long chain of operations, so each round takes a part of five twists' chains.
    // The rounds are slow to compile, so one copy of them serves all twins in both directions.
    struct Block {
        Vec3* points;
        const Plan& plan;
        const Rates* rates;
        ScaledTurn enter{}; // loads are scarce, so this stays in registers
        std::array<Twist, twists> begun{};

        LEASTBIAS_INLINE void run(bool reverse) {
            constexpr auto overlap = std::make_integer_sequence<int, parts - 1>{};
            constexpr auto rest = std::make_integer_sequence<int, twists - parts + 1>{};
            Twins now = twins_at(0, reverse);
            rounds<0, false, true>(now, now, overlap);
            for (std::size_t turn = 2;; turn += 2) {
                rounds<parts - 1, false, true>(now, now, rest);
                if (turn == icosahedron::axes) {
                    break;
                }
                const Twins next = twins_at(turn, reverse);
                rounds<0, true, true>(now, next, overlap);
                now = next;
            }
            const Vec scale = plan.final_scale;
            rescale<0, block - parts + 1>(scale);
            rounds<0, true, false>(now, now, overlap);
            rescale<block - parts + 1, block>(scale);
        }

        [[nodiscard]] LEASTBIAS_INLINE Twins twins_at(std::size_t turn, bool reverse) const {
            static constexpr std::array<std::size_t, 5> cycle{0, 1, 2, 0, 1};
            const std::size_t* uvw = &cycle[shared_coordinate(axis_in_turn(turn, reverse))];
            Vec* first = reinterpret_cast<Vec*>(points);
            Twins twins{&plan.frames[turn], rates + turn, first + uvw[0], first + uvw[1],
                        first + uvw[2]};
            // Or the compiler would work out every address ahead, and run out of registers.
            asm(""
                : "+r"(twins.frames), "+r"(twins.rates), "+r"(twins.u), "+r"(twins.v),
                  "+r"(twins.w));
            return twins;
        }

        template <int First, int End> LEASTBIAS_INLINE void rescale(Vec scale) {
#pragma GCC unroll 8
            for (int k = First; k < End; ++k) {
                points[k] = scale * points[k];
            }
        }

        // The first rounds of some twins also end the last twists of the twins before.
        template <int First, bool Ends, bool Begins, int... Round>
        LEASTBIAS_INLINE void rounds(const Twins& ending, const Twins& beginning,
                                     std::integer_sequence<int, Round...> /*rounds*/) {
            (round<Ends, Begins>(First + Round, ending, beginning), ...);
        }

        // Inlining makes `number` a constant. A sanitized build does not inline, and has one copy.
        template <bool Ends, bool Begins, int Part = parts - 1>
        LEASTBIAS_INLINE void round(int number, const Twins& ending, const Twins& beginning) {
            const int k = number - Part;
            if (k < 0 ? Ends : Begins) {
                part<Part>(k < 0 ? twists + k : k, k < 0 ? ending : beginning);
            }
            if constexpr (Part > 0) {
                round<Ends, Begins, Part - 1>(number, ending, beginning);
            } else {
                forget_memory();
            }
        }

        template <int Part> LEASTBIAS_INLINE void part(std::size_t k, const Twins& twins) {
            const std::size_t twin = k / block;
            Vec& u = twins.u[3 * (k % block)];
            Vec& v = twins.v[3 * (k % block)];
            Vec& w = twins.w[3 * (k % block)];
            const Rates& rate = twins.rates[twin];
            const TwistFrames::Frame& frame = twins.frames[twin];
            Twist& p = begun[k];
            Vec height;
            if constexpr (Part == 0) {
                if (k % block == 0) {
                    pin(enter.first, frame.enter.first);
                    pin(enter.second, frame.enter.second);
                }
                pin(p.v, v);
                pin(height, w);
                enter(p.v, height);
                w = height;
                const Vec base = Degree > 0 ? rate.angle(height * frame.height_scale) : height;
                p.by.tangent = rate.tangent * base;
                p.by.sine = rate.sine * base;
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
                if (twin == 1) {
                    pin(height, w);
                    frame.leave(p.v, height);
                    w = height;
                }
                u = p.u;
                v = p.v;
            }
        }

        // Or the compiler would try to keep every point in registers.
        static LEASTBIAS_INLINE void forget_memory() { asm volatile("" ::: "memory"); }
    };

    LEASTBIAS_NOINLINE static void twist_block(Vec3* points, const Plan& plan, const Rates* rates,
                                               bool reverse) {
        Block{points, plan, rates}.run(reverse);
    }
};

template <int Degree>
LEASTBIAS_NOINLINE void twist_about_axes(std::vector<Vec3>& x, const FieldTimes& times,
                                         bool reverse) {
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

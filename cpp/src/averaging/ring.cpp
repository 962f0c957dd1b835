#include "averaging/ring.hpp"

#include <algorithm>
#include <array>
#include <cmath>

namespace leastbias::detail {
namespace {

// The fifth harmonic is as small as what the averaging neglects.
constexpr int harmonics = 4;
constexpr int wobble_phases = 2 * harmonics + 1;

auto mean_phases() noexcept {
    std::array<std::complex<double>, harmonics + 1> phases{};
    for (std::size_t k = 0; k < phases.size(); ++k) {
        phases[k] = std::polar(1.0, 2 * pi * static_cast<double>(k) / (harmonics + 1));
    }
    return phases;
}

} // namespace

Ring::Ring(const PairPlan& plan, std::size_t first, std::size_t second)
    : plan_(plan), first_(first), second_(second),
      circulation_(plan.circulation[first] + plan.circulation[second]),
      first_share_(plan.circulation[second] / circulation_), second_share_(first_share_ - 1) {}

// How far the pair's centre is from the sphere's.
double Ring::radius(double squared) const {
    return std::sqrt(1 + first_share_ * second_share_ * squared);
}

double Ring::size() const {
    const double arm = std::max(std::abs(first_share_), std::abs(second_share_));
    return std::sqrt(squared_) * std::max(1.0, arm / 2);
}

double Ring::rate_at(double squared) const {
    return circulation_ * radius(squared) * interaction_slope(plan_, squared);
}

// Of unequal vortices, the weaker lies farther out and so lower along the axis.
Point Ring::separation(Point axis, Point along) const {
    const double height = -(first_share_ + second_share_) * squared_ / (2 * radius(squared_));
    return height * axis + std::sqrt(squared_ - height * height) * along;
}

Point Ring::turned(const RingState& state, double angle) const {
    return std::cos(angle) * state[second_] +
           std::sin(angle) * cross(state[first_], state[second_]);
}

void Ring::normalise(RingState& state) const {
    const Point axis = unit(state[first_]);
    state[second_] = state[second_] - dot(state[second_], axis) * axis;
    std::transform(state.begin(), state.end(), state.begin(), unit);
}

RingState Ring::read(const double* points) {
    RingState state(plan_.size());
    for (std::size_t site = 0; site < state.size(); ++site) {
        state[site] = point_at(points, site);
    }
    const Point apart = state[first_] - state[second_];
    squared_ = dot(apart, apart);
    state[first_] = state[first_] - first_share_ * apart;
    state[second_] = apart;
    normalise(state);
    return state;
}

void Ring::write(RingState state, double time, double* points) {
    state[second_] = turned(state, rate() * time);
    add(wobble(state), 1, state);
    const Point centre = radius(squared_) * state[first_];
    const Point apart = separation(state[first_], state[second_]);
    state[first_] = centre + first_share_ * apart;
    state[second_] = centre + second_share_ * apart;
    for (std::size_t site = 0; site < state.size(); ++site) {
        put_point(points, site, state[site]);
    }
}

// What the pair and the others do to each other at one phase. It adds `weight` times the others'
// velocities, and that of the axis, to `slope`.
Ring::Push Ring::push(const RingState& state, Point along, double weight, RingState& slope) const {
    const Point axis = state[first_];
    const Point apart = separation(axis, along);
    const auto velocity = [&](std::size_t own, double share) {
        const Point x = radius(squared_) * axis + share * apart;
        Point sum;
        for (std::size_t site = 0; site < state.size(); ++site) {
            if (!paired(site)) {
                const Point gap = state[site] - x;
                const Point flow = interaction_slope(plan_, dot(gap, gap)) * cross(gap, x);
                sum = sum + plan_.circulation[site] * flow;
                slope[site] = slope[site] - weight * plan_.circulation[own] * flow;
            }
        }
        return sum;
    };
    const Point leading = velocity(first_, first_share_);
    const Point parting = leading - velocity(second_, second_share_);
    const Point drift = leading - first_share_ * parting;
    const Point tilting = (1 / radius(squared_)) * (drift - dot(drift, axis) * axis);
    slope[first_] = slope[first_] + weight * tilting;
    return {2 * dot(apart, parting),
            dot(cross(axis, along), parting - dot(apart, axis) * tilting) / dot(apart, along)};
}

std::complex<double> Ring::mean_slope(RingState state, RingState& slope) const {
    normalise(state);
    slope.assign(state.size(), {});
    for (std::size_t i = 0; i < plan_.active; ++i) {
        for (std::size_t j = i + 1; j < state.size() && !paired(i); ++j) {
            if (!paired(j)) {
                const Point gap = state[j] - state[i];
                const Point flow =
                    interaction_slope(plan_, dot(gap, gap) + 1e-100) * cross(gap, state[i]);
                slope[i] = slope[i] + plan_.circulation[j] * flow;
                slope[j] = slope[j] - plan_.circulation[i] * flow;
            }
        }
    }
    const Point along = state[second_];
    const Point ahead = cross(state[first_], along);
    static const auto phases = mean_phases();
    double twist = 0;
    std::complex<double> strain;
    for (const std::complex<double> phase : phases) {
        constexpr double weight = 1.0 / phases.size();
        const Push found = push(state, phase.real() * along + phase.imag() * ahead, weight, slope);
        twist += weight * found.twist;
        strain +=
            weight * phase * phase * std::complex(found.stretch / (2 * squared_), found.twist);
    }
    const auto [slant, bend] = shear();
    twist -= std::norm(strain) / (4 * rate()) * (2 * (1 - slant) * (1 - slant) - bend);
    slope[second_] = twist * ahead - dot(along, slope[first_]) * state[first_];
    return strain;
}

Ring::Shear Ring::shear() const {
    constexpr double nudge = 1e-3;
    const double above = rate_at(squared_ * (1 + nudge)) / rate();
    const double below = rate_at(squared_ * (1 - nudge)) / rate();
    return {(above - below) / (2 * nudge), (above + below - 2) / (nudge * nudge)};
}

Ring::Strain Ring::strain(const RingState& state) const {
    RingState slope;
    const std::complex<double> now = mean_slope(state, slope);
    RingState later = state;
    for (std::size_t site = 0; site < state.size(); ++site) {
        later[site] = later[site] + (1 / rate()) * slope[site];
    }
    return {now, mean_slope(later, slope) - now};
}

bool Ring::accurate(const RingState& state, double tolerance, double half_turns) const {
    // However loose the tolerance, the wobble must be small for this estimate to hold.
    const double limit = std::min(1e-4, half_turns * tolerance / size());
    double closeness = 0;
    for (std::size_t site = 0; site < state.size(); ++site) {
        if (!paired(site)) {
            closeness = std::max(closeness, size() / length(state[site] - state[first_]));
        }
    }
    // A neighbour too weak to strain the pair still feels its shape.
    double neglected = std::pow(closeness, 5);
    if (!(neglected < limit)) {
        return false;
    }
    // The phase's wobble of second order counts once. Terms of third order count in every radian.
    const auto [now, change] = strain(state);
    neglected += std::norm(now / rate()) + std::abs(change / rate()) / 2;
    const double third = std::abs(first_share_ + second_share_) * closeness + std::sqrt(neglected);
    return neglected * (1 + pi * half_turns * third) < limit;
}

Ring::Wobble Ring::wobble(const RingState& state) const {
    const double turning = rate();
    const double slant = shear().first;
    // The rates' Fourier series are integrated over the turn, with no constant term.
    Wobble found{RingState(state.size())};
    for (int k = 0; k < wobble_phases; ++k) {
        const double angle = 2 * pi * k / wobble_phases;
        double once = 0;
        double twice = 0;
        for (int m = 1; m <= harmonics; ++m) {
            once -= 2 * std::sin(m * angle) / (wobble_phases * m * turning);
            twice -= 2 * std::cos(m * angle) / (wobble_phases * m * m * turning);
        }
        const Push rates = push(state, turned(state, angle), once, found.shifts);
        found.squared += once * rates.stretch;
        found.phase += once * rates.twist + twice * slant * rates.stretch / squared_;
    }
    const auto [now, change] = strain(state);
    const std::complex<double> s = now / turning;
    found.squared += squared_ * ((1 - slant / 2) * (s.imag() * s.imag() - std::norm(s) / 2) +
                                 2 * s.real() * found.phase + change.real() / (2 * turning));
    return found;
}

void Ring::add(const Wobble& wobble, double sign, RingState& state) {
    state[second_] = turned(state, sign * wobble.phase);
    for (std::size_t site = 0; site < state.size(); ++site) {
        state[site] = state[site] + sign * wobble.shifts[site];
    }
    normalise(state);
    squared_ += sign * wobble.squared;
}

// Each round undoes `write` more exactly, so that landing on saving times does not add up errors.
void Ring::remove_wobble(RingState& state) {
    constexpr int rounds = 3;
    const RingState seen = state;
    const double squared = squared_;
    for (int round = 0; round < rounds; ++round) {
        const Wobble found = wobble(state);
        state = seen;
        squared_ = squared;
        add(found, -1, state);
    }
}

} // namespace leastbias::detail

// A tight pair as a ring: its two vortices spread over every phase of their turn.
//
// The others make the pair's squared distance D and its phase φ wobble. Terms of first order in
// their strain S over the rate ω come from samples round the ring. An error in D grows into one in
// φ, so D and the rate also get their terms of second order. Those are from the averaging of
// h = ∫ω dD − S D sin 2φ, for which dφ/dt = ∂h/∂D and dD/dt = −∂h/∂φ.
#pragma once

#include <complex>
#include <cstddef>
#include <vector>

#include "plan/geometry.hpp"

namespace leastbias::detail {

// By site. The pair's first site holds the axis that it turns about, and its second the unit vector
// across that axis along which it lies. Rates of change have the same form.
using RingState = std::vector<Point>;

class Ring {
  public:
    Ring(const PairPlan& plan, std::size_t first, std::size_t second);

    // Takes the pair's distance from `points` (site, 3), and returns their state as it stands.
    RingState read(const double* points);
    // The others make the distance and the phase wobble in each turn. This takes that out.
    void remove_wobble(RingState& state);
    // Writes the positions after the pair has turned for a time, with their wobble.
    void write(RingState state, double time, double* points);

    // The pair's distance, or more if the two nearly cancel and so circle a centre far outside.
    [[nodiscard]] double size() const;
    [[nodiscard]] double rate() const { return rate_at(squared_); }

    // Makes each vector a unit one, and the pair's two perpendicular.
    void normalise(RingState& state) const;

    // Writes the mean over a turn of the state's rate of change, apart from the turn itself.
    // Returns the strain S exp(−2iφ).
    std::complex<double> mean_slope(RingState state, RingState& slope) const;

    // Whether the mean motion adds less than the tolerance in each of so many half turns.
    [[nodiscard]] bool accurate(const RingState& state, double tolerance, double half_turns) const;

  private:
    struct Push {
        double stretch; // the rate of the squared distance
        double twist;   // the rate of the phase
    };

    struct Strain {
        std::complex<double> now;
        std::complex<double> change; // in a radian of the turn
    };

    // dω/dD and d²ω/dD², made pure numbers by D and ω.
    struct Shear {
        double first;
        double second;
    };

    struct Wobble {
        RingState shifts;
        double squared = 0;
        double phase = 0;
    };

    [[nodiscard]] double rate_at(double squared) const;
    [[nodiscard]] Point separation(Point axis, Point along) const;
    [[nodiscard]] Point turned(const RingState& state, double angle) const;
    [[nodiscard]] bool paired(std::size_t site) const { return site == first_ || site == second_; }
    [[nodiscard]] double radius(double squared) const;

    Push push(const RingState& state, Point along, double weight, RingState& slope) const;
    [[nodiscard]] Strain strain(const RingState& state) const;
    [[nodiscard]] Shear shear() const;
    [[nodiscard]] Wobble wobble(const RingState& state) const;
    void add(const Wobble& wobble, double sign, RingState& state);

    const PairPlan& plan_;
    std::size_t first_;
    std::size_t second_;
    double circulation_;
    double first_share_; // of the separation, by which each is off the centre
    double second_share_;
    double squared_ = 0; // the distance's square, which the mean motion keeps
};

} // namespace leastbias::detail

#include "averaging/averaging.hpp"

#include <algorithm>
#include <array>
#include <cmath>

#include "averaging/ring.hpp"
#include "plan/dop853.hpp"

namespace leastbias::detail {
namespace {

// A step over fewer is no quicker than following the turns.
constexpr double fewest_half_turns = 8;
// The error of leaving the turns and coming back is spread over this many at most.
constexpr double most_half_turns = 64;

class MeanMotion {
  public:
    MeanMotion(const Ring& ring, std::size_t along) : ring_(ring), along_(along) {}

    // Fills `end`, and returns the step's error.
    double attempt(const RingState& start, double step, RingState& end) {
        end = start;
        for (std::size_t stage = 0; stage < dop853::stages; ++stage) {
            ring_.mean_slope(end, slopes_[stage]);
            const auto& weights =
                stage + 1 < dop853::stages ? dop853::stage[stage + 1] : dop853::solution;
            for (std::size_t site = 0; site < end.size(); ++site) {
                end[site] = start[site] + step * combined(weights, stage + 1, site);
            }
        }
        ring_.normalise(end);
        const auto largest = [&](const dop853::Weights& weights) {
            double most = 1e-150;
            for (std::size_t site = 0; site < end.size(); ++site) {
                const double arm = site == along_ ? ring_.size() : 1;
                most = std::max(most, arm * length(combined(weights, dop853::stages, site)));
            }
            return most;
        };
        const double fifth = largest(dop853::fifth_error);
        return step * fifth * fifth / std::hypot(fifth, 0.1 * largest(dop853::third_error));
    }

  private:
    [[nodiscard]] Point combined(const dop853::Weights& weights, std::size_t count,
                                 std::size_t site) const {
        Point sum;
        for (std::size_t stage = 0; stage < count; ++stage) {
            sum = sum + weights.of[stage] * slopes_[stage][site];
        }
        return sum;
    }

    const Ring& ring_;
    std::size_t along_;
    std::array<RingState, dop853::stages> slopes_;
};

} // namespace

double skip_turns(const PairPlan& plan, std::size_t first, std::size_t second, const Course& course,
                  double span, double* points) {
    const double tolerance = course.tolerance;
    Ring ring(plan, first, second);
    RingState state = ring.read(points);
    const double half_turn = pi / std::abs(ring.rate());
    const double shortest = std::max(fewest_half_turns * half_turn, course.shortest_step);
    const double half_turns = std::min(span / half_turn, most_half_turns);
    if (half_turns <= fewest_half_turns || !ring.accurate(state, tolerance, half_turns)) {
        return 0;
    }
    ring.remove_wobble(state);
    MeanMotion motion(ring, second);
    RingState trial;
    double time = 0;
    for (double step = shortest; step >= shortest && time < span;) {
        const double end = std::min(time + step, span);
        const double error = motion.attempt(state, end - time, trial) / tolerance;
        if (error <= 1 && ring.accurate(trial, tolerance, half_turns)) {
            step = (end - time) * std::min(6.0, 0.7 * std::pow(error, -0.125));
            state.swap(trial);
            time = end;
        } else {
            step = (end - time) / 2;
        }
    }
    if (time > 0) {
        ring.write(state, time, points);
    }
    return time;
}

} // namespace leastbias::detail

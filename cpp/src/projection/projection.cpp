#include "projection/projection.hpp"

#include <algorithm>
#include <cmath>

#include "plan/geometry.hpp"

namespace leastbias::detail {
namespace {

constexpr int max_iterations = 300;
constexpr int max_halvings = 30;
constexpr double longest_step = 0.3; // beyond this the sphere's curvature spoils Newton's guess

Point tangent(Point x, Point v) { return v - dot(x, v) * x; }

class Projector {
  public:
    Projector(const PairPlan& plan, const Level& level, const std::vector<char>& free_sites)
        : plan_(plan), momentum_(point_at(level.momentum.data(), 0)) {
        for (std::size_t site = 0; site < plan.active; ++site) {
            rounding_ += 2e-15 * std::abs(plan.circulation[site]);
            if (free_sites[site] != 0) {
                sites_.push_back(site);
            }
        }
        step_.resize(sites_.size());
        mobility_.assign(sites_.size(), 1);
    }

    // Iterates until rounding stops the progress.
    bool fix_momentum(Values& x) {
        Point miss = momentum_ - momentum_of(plan_, x.data());
        for (int iteration = 0; iteration < max_iterations && length(miss) > rounding_ / 16;
             ++iteration) {
            std::fill(step_.begin(), step_.end(), Point{});
            add_momentum_step(x, miss);
            const double before = length(miss);
            Values trial;
            double scale = safe_scale(1);
            for (int halving = 0; halving < max_halvings; ++halving, scale /= 2) {
                trial = moved(x, step_, scale);
                miss = momentum_ - momentum_of(plan_, trial.data());
                if (length(miss) < before || before <= rounding_) {
                    break;
                }
            }
            if (!(length(miss) < before)) {
                return before <= rounding_;
            }
            x = trial;
        }
        return length(miss) <= rounding_;
    }

    bool fix_energy(const Kernels& kernels, const Level& level, Values& x) {
        const auto miss_at = [&](const Values& state) {
            double energy = 0;
            kernels.energy(plan_, state.data(), {0, 1}, &energy);
            return level.energy - energy;
        };
        double miss = miss_at(x);
        for (int iteration = 0; !(std::abs(miss) <= level.energy_tolerance); ++iteration) {
            if (iteration == max_iterations || sites_.empty()) {
                return false;
            }
            double scale = safe_scale(miss / aim_uphill(kernels, x));
            const std::vector<Point> direction = step_;
            for (int halving = 0;; ++halving, scale /= 2) {
                if (halving == max_halvings || !std::isfinite(scale)) {
                    return false;
                }
                Values trial = moved(x, direction, scale);
                if (fix_momentum(trial)) {
                    const double trial_miss = miss_at(trial);
                    if (std::abs(trial_miss) < std::abs(miss)) {
                        x = trial;
                        miss = trial_miss;
                        break;
                    }
                }
            }
        }
        return true;
    }

  private:
    [[nodiscard]] Point position(const Values& x, std::size_t k) const {
        return point_at(x.data(), plan_.vortex[sites_[k]]);
    }
    [[nodiscard]] double circulation(std::size_t k) const { return plan_.circulation[sites_[k]]; }

    // Adds a tangent step that changes J by `change`: mᵢΓᵢPᵢμ, with (Σ mᵢΓᵢ²Pᵢ) μ = change.
    void add_momentum_step(const Values& x, Point change) {
        constexpr double diagonal = 1 + 1e-12; // keeps the matrix regular when all are collinear
        Point a;
        Point b;
        Point c;
        for (std::size_t k = 0; k < sites_.size(); ++k) {
            const Point p = position(x, k);
            const double weight = mobility_[k] * circulation(k) * circulation(k);
            a = a + weight * (Point{diagonal, 0, 0} - p.x * p);
            b = b + weight * (Point{0, diagonal, 0} - p.y * p);
            c = c + weight * (Point{0, 0, diagonal} - p.z * p);
        }
        const Point mu = (1 / dot(a, cross(b, c))) *
                         (change.x * cross(b, c) + change.y * cross(c, a) + change.z * cross(a, b));
        for (std::size_t k = 0; k < sites_.size(); ++k) {
            step_[k] = step_[k] + mobility_[k] * circulation(k) * tangent(position(x, k), mu);
        }
    }

    // Points the step uphill at constant J, and returns the slope of H along it.
    //
    // The bare gradient would put nearly all of each correction into the closest pair, and in time
    // thin such pairs out. So a vortex in a faster flow than most is made less mobile.
    double aim_uphill(const Kernels& kernels, const Values& x) {
        Values gradient(3 * plan_.size());
        kernels.gradient(plan_, x.data(), gradient.data());
        Values speeds(sites_.size()); // squared
        for (std::size_t k = 0; k < sites_.size(); ++k) {
            step_[k] = tangent(position(x, k), point_at(gradient.data(), sites_[k]));
            speeds[k] = dot(step_[k], step_[k]) / (circulation(k) * circulation(k));
        }
        Values ranked = speeds;
        const auto median = ranked.begin() + static_cast<std::ptrdiff_t>(ranked.size() / 2);
        std::nth_element(ranked.begin(), median, ranked.end());
        Point drift;
        for (std::size_t k = 0; k < sites_.size(); ++k) {
            mobility_[k] = speeds[k] > *median && *median > 0 ? *median / speeds[k] : 1;
            step_[k] = mobility_[k] * step_[k];
            drift = drift + circulation(k) * step_[k];
        }
        add_momentum_step(x, -1 * drift);
        double slope = 0;
        for (std::size_t k = 0; k < sites_.size(); ++k) {
            slope += dot(step_[k], step_[k]) / mobility_[k];
        }
        return slope;
    }

    [[nodiscard]] double safe_scale(double scale) const {
        double longest = 0;
        for (const Point step : step_) {
            longest = std::max(longest, length(step));
        }
        return std::copysign(std::min(std::abs(scale), longest_step / longest), scale);
    }

    [[nodiscard]] Values moved(Values x, const std::vector<Point>& step, double scale) const {
        for (std::size_t k = 0; k < sites_.size(); ++k) {
            const Point p = position(x, k) + scale * step[k];
            put_point(x.data(), plan_.vortex[sites_[k]], unit(p));
        }
        return x;
    }

    const PairPlan& plan_;
    Point momentum_;
    double rounding_ = 0;
    std::vector<std::size_t> sites_;
    std::vector<Point> step_;
    Values mobility_;
};

} // namespace

bool project_member(const Kernels& kernels, const PairPlan& plan, const Level& level,
                    const std::vector<char>& free_sites, double* positions) {
    Projector projector(plan, level, free_sites);
    Values x(positions, positions + 3 * plan.size());
    const bool reached = projector.fix_momentum(x) && projector.fix_energy(kernels, level, x);
    std::copy(x.begin(), x.end(), positions);
    return reached;
}

bool restore_energy(const Kernels& kernels, const PairPlan& plan, double energy, double tolerance,
                    double* positions) {
    const Point j = momentum_of(plan, positions);
    return project_member(kernels, plan, {{j.x, j.y, j.z}, energy, tolerance / 20},
                          plan.free_sites({}), positions);
}

} // namespace leastbias::detail

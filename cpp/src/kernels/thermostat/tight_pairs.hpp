// Keeps the splitting's errors from biasing the widths of tight pairs under a thermostat.
//
// In a pair of width d, each vortex moves Γ dt/2πd in a step: ahead in a dipole, and about the
// other in a like pair. Once that exceeds d, the step meets other vortices at random points of the
// pair's path, and H takes kicks at a rate that no dt lowers. The kicks keep volume, so they draw
// the widths toward the uniform density and not toward exp(−A). So each kick is taken back out of
// the width. The fields hardly change so fast a pair, so Metropolis moves take over the mixing
// that the kicks did.
#pragma once

#include <cmath>
#include <vector>

#include "kernels/layout/batch.hpp"
#include "kernels/layout/potential_values.hpp"
#include "kernels/simd/noise.hpp"

namespace leastbias::detail {
namespace {

template <class Layout> class TightPairs {
  public:
    LEASTBIAS_NOINLINE TightPairs(const AdvanceJob& job, std::vector<Layout>& group)
        : plan_(job.plan), group_(group), watches_(group.size()),
          potential_(job.potential, group.size()) {
        const Thermostat& thermostat = job.dynamics.thermostat;
        if (!job.dynamics.mend_pairs || plan_.active > most_sites ||
            thermostat.epsilon + thermostat.fine_epsilon + thermostat.diffusion == 0) {
            return;
        }
        for (std::size_t i = 0; i < plan_.active; ++i) {
            for (std::size_t j = i + 1; j < plan_.active; ++j) {
                const double one = plan_.circulation[i];
                const double other = plan_.circulation[j];
                const double stride =
                    std::fmin(std::abs(one), std::abs(other)) * job.dynamics.dt / (2 * pi);
                const double limit = stride - plan_.core_squared;
                if (limit > 0) {
                    pairs_.push_back({i, j, 1 - limit / 2, stride, -one * other / (2 * pi)});
                    least_weight_ = std::fmin(least_weight_, std::abs(pairs_.back().weight));
                    least_cosine_ = std::fmin(least_cosine_, pairs_.back().cosine);
                }
            }
        }
        for (std::size_t b = 0; b < group_.size() && !pairs_.empty(); ++b) {
            measure(b); // a user's function of the integrals sees every batch
        }
    }

    void begin_step(const Noise& noise) {
        find_tight();
        if (!tight_batches_.empty() && noise.step % steps_between_moves == 0) {
            stir(noise);
        }
        count(-1);
    }

    // Called with −1 before each stretch of the vortices' own motion, and with 1 after it.
    LEASTBIAS_NOINLINE void count(double sign) {
        for (const auto [b] : tight_batches_) {
            watches_[b].kick += sign * group_[b].energy();
        }
    }

    LEASTBIAS_NOINLINE void end_step() {
        count(1);
        for (const auto [b] : tight_batches_) {
            const Watch& watch = watches_[b];
            const Mask is_kicked = watch.is_tight & (abs(watch.kick) > least_kick * least_weight_);
            if (!any(is_kicked)) {
                continue;
            }
            const Fastest chosen = fastest(group_[b]);
            for (std::size_t lane = 0; lane < lanes; ++lane) {
                if (is_kicked[lane] != 0) {
                    const Found found = in_lane(chosen, lane);
                    const double factor = std::exp(-2 * watch.kick[lane] / found.pair->weight);
                    set_width(group_[b], lane, found,
                              (found.squared + plan_.core_squared) * factor - plan_.core_squared);
                }
            }
        }
    }

  private:
    // Larger systems always hold a tight pair, but hardly feel it.
    static constexpr std::size_t most_sites = 32;
    static constexpr double least_kick = 1e-3; // to ln d. Most are smaller, and add up to nothing.
    static constexpr double widest = 16;       // the d² that a kick can leave, over a tight one's
    // Nearer than this to a third vortex, in d² over a tight one's, the kicks are not a like pair's
    // own, and undoing them would make all three collapse.
    static constexpr double crowding = 16;
    // Mixing at this strength also wipes out the small bias that undoing the kicks leaves.
    static constexpr std::uint64_t steps_between_moves = 4;
    static constexpr double longest_move = 2; // in ln d²

    struct Candidate {
        std::size_t i;
        std::size_t j;
        double cosine; // above which the two are tight
        double stride; // the d² at which they move by d in a step
        double weight; // of ln d in H, which is negative for a like pair
    };

    struct Watch {
        Mask is_tight;
        Mask is_moved;
        Vec kick; // to H, so far in this step
        Vec bar;  // the A below which a move is accepted
        std::vector<Vec3> before;
    };

    // A vector of plain numbers would be code that the instruction sets share.
    struct Index {
        std::size_t batch;
    };

    // Each lane's pair that moves farthest for its width, of those that may be mended.
    struct Fastest {
        Mask number; // among the candidates
        Vec squared;
    };

    struct Found {
        const Candidate* pair;
        double squared; // its width
    };

    // A quick first look. Loads take the time, so two sites share each.
    [[nodiscard]] LEASTBIAS_INLINE Vec largest_cosine(const Vec3* x) const {
        const std::size_t sites = plan_.active;
        Vec largest = splat(-1);
        for (std::size_t i = 0; i + 1 < sites; i += 2) {
            const Vec3 one = x[i];
            const Vec3 other = x[i + 1];
            largest = max(largest, dot(one, other));
            for (std::size_t j = i + 2; j < sites; ++j) {
                largest = max(largest, max(dot(one, x[j]), dot(other, x[j])));
            }
        }
        return largest;
    }

    LEASTBIAS_NOINLINE void find_tight() {
        tight_batches_.clear();
        for (std::size_t b = 0; b < group_.size() && !pairs_.empty(); ++b) {
            const Vec3* x = group_[b].x.data();
            if (!any(largest_cosine(x) > least_cosine_)) {
                continue;
            }
            Mask is_tight{};
            for (const Candidate& pair : pairs_) {
                const Mask is_near = dot(x[pair.i], x[pair.j]) > pair.cosine;
                if (any(is_near)) {
                    is_tight |= is_near & is_free(group_[b], pair);
                }
            }
            watches_[b].is_tight = is_tight;
            watches_[b].kick = Vec{};
            if (any(is_tight)) {
                tight_batches_.push_back({b});
            }
        }
    }

    [[nodiscard]] LEASTBIAS_NOINLINE Fastest fastest(const Layout& batch) const {
        Fastest found{Mask{}, splat(4)};
        Vec stride = splat(pairs_[0].stride);
        std::int64_t number = 0;
        for (const Candidate& pair : pairs_) {
            const Vec3 gap = batch.x[pair.i] - batch.x[pair.j];
            const Vec squared = dot(gap, gap);
            Mask is_faster = squared * stride < found.squared * pair.stride;
            if (any(is_faster)) {
                is_faster &= is_free(batch, pair);
                found.number = is_faster ? number : found.number;
                found.squared = select(is_faster, squared, found.squared);
                stride = select(is_faster, splat(pair.stride), stride);
            }
            ++number;
        }
        return found;
    }

    [[nodiscard]] Found in_lane(const Fastest& found, std::size_t lane) const {
        return {&pairs_[static_cast<std::size_t>(found.number[lane])], found.squared[lane]};
    }

    // The lanes in which a pair may be mended.
    [[nodiscard]] LEASTBIAS_NOINLINE Mask is_free(const Layout& batch,
                                                  const Candidate& pair) const {
        Mask is_clear = ~Mask{};
        const Vec3 middle = splat(0.5) * (batch.x[pair.i] + batch.x[pair.j]);
        for (std::size_t site = 0; site < plan_.active && pair.weight < 0; ++site) {
            if (site != pair.i && site != pair.j) {
                const Vec3 gap = batch.x[site] - middle;
                is_clear &= dot(gap, gap) > crowding * pair.stride;
            }
        }
        return is_clear;
    }

    // Widens or narrows a pair about its middle.
    LEASTBIAS_NOINLINE static void set_width(Layout& batch, std::size_t lane, Found found,
                                             double squared) {
        if (!(squared > 0 && std::fmax(squared, found.squared) < widest * found.pair->stride &&
              squared < 1)) {
            return; // the kick was not this pair's, or it has broken up in a true collision
        }
        Vec3& one = batch.x[found.pair->i];
        Vec3& other = batch.x[found.pair->j];
        const Vec3 middle = splat(std::sqrt(1 - squared / 4)) * normalised(one + other);
        const Vec3 half = splat(std::sqrt(squared / found.squared) / 2) * (one - other);
        const Mask chosen = count_from(0) == lane;
        one = select(chosen, normalised(middle + half), one);
        other = select(chosen, normalised(middle - half), other);
    }

    // A Metropolis move of each member's fastest pair, by a random step in ln d.
    LEASTBIAS_NOINLINE void stir(const Noise& noise) {
        for (const auto [b] : tight_batches_) {
            measure(b);
        }
        potential_.evaluate(true, false);
        for (const auto [b] : tight_batches_) {
            Layout& batch = group_[b];
            Watch& watch = watches_[b];
            watch.before = batch.x;
            // Langevin dynamics draws its own chance under the index 0.
            const Four chance = noise.uniform(Purpose::acceptance, batch.numbers, Bits{} + 1);
            const Vec growth = longest_move * (2 * chance.a - 1); // of ln d², and so of the volume
            watch.bar = potential_.value(b) + growth - unchecked_log(chance.b);
            const Fastest chosen = fastest(batch);
            for (std::size_t lane = 0; lane < lanes; ++lane) {
                const bool is_moved =
                    watch.is_tight[lane] != 0 &&
                    propose(batch, lane, in_lane(chosen, lane), std::exp(growth[lane]));
                watch.is_moved[lane] = is_moved ? -1 : 0;
            }
            // A move of the same kind must be able to lead back.
            watch.is_moved &= fastest(batch).number == chosen.number;
            measure(b);
        }
        potential_.evaluate(true, false);
        for (const auto [b] : tight_batches_) {
            const Watch& watch = watches_[b];
            const Mask is_taken = watch.is_moved & (potential_.value(b) < watch.bar);
            for (std::size_t site = 0; site < plan_.active; ++site) {
                group_[b].x[site] = select(is_taken, group_[b].x[site], watch.before[site]);
            }
        }
    }

    // Returns whether the pair is tight both before and after.
    bool propose(Layout& batch, std::size_t lane, Found found, double factor) const {
        const double squared = found.squared * factor;
        if (std::fmax(squared, found.squared) + plan_.core_squared > found.pair->stride) {
            return false;
        }
        set_width(batch, lane, found, squared);
        return true;
    }

    void measure(std::size_t b) { potential_.set(b, group_[b].energy(), momentum(group_[b])); }

    const PairPlan& plan_;
    std::vector<Layout>& group_;
    std::vector<Candidate> pairs_;
    double least_weight_ = HUGE_VAL;
    double least_cosine_ = 1;
    std::vector<Watch> watches_; // (batch)
    PotentialValues potential_;
    std::vector<Index> tight_batches_;
};

} // namespace
} // namespace leastbias::detail

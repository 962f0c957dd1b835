// Metropolis chains, one in each lane.
#pragma once

#include <array>

#include "kernels/layout/member_lanes.hpp"
#include "kernels/layout/potential_values.hpp"
#include "kernels/simd/noise.hpp"

namespace leastbias::detail {
namespace {

// Which sites move is the same in every chain; how they move is not. Step sizes are drawn over a
// wide range, so that nothing needs tuning.
class Walker {
  public:
    Walker(const WalkJob& job, Members members)
        : job_(job),
          group_(load_group<MemberLanes>(job.plan, job.positions, members, job.walk.first_member)),
          potential_(job.potential, group_.size()), now_(group_.size()), trial_(group_.size()) {
        for (std::size_t b = 0; b < group_.size(); ++b) {
            now_[b] = {gather(group_[b], job.energies.data()), momentum(group_[b]), Vec{}};
            potential_.set(b, now_[b].energy, now_[b].momentum);
        }
        potential_.evaluate(true, false);
        for (std::size_t b = 0; b < group_.size(); ++b) {
            now_[b].potential = potential_.value(b);
        }
    }

    void run() {
        for (std::size_t sweep = 0; sweep < job_.sweeps; ++sweep) {
            const Noise noise{Philox(job_.walk.seed), job_.walk.first_sweep + sweep};
            for (std::size_t k = 0; k < job_.sites.size(); ++k) {
                if (job_.walk.move == Move::shift) {
                    attempt(noise, k, job_.sites[k], job_.sites[k]);
                    continue;
                }
                // Each site in turn, then one picked by Γ²: strong vortices need more tries.
                const Four u = noise.uniform(Purpose::partner, Bits{}, Bits{} + k);
                attempt(noise, 2 * k, job_.sites[k], partner(k, u.a[0]));
                const std::size_t strong = pick_by_strength(u.b[0]);
                attempt(noise, 2 * k + 1, job_.sites[strong], partner(strong, u.c[0]));
            }
        }
        for (const MemberLanes& batch : group_) {
            for_each_member(batch, [&](std::size_t lane, std::size_t member) {
                batch.get(lane, job_.positions + 3 * job_.plan.size() * member);
            });
        }
    }

  private:
    struct State {
        Vec energy;
        Vec3 momentum;
        Vec potential;
    };
    struct Trial {
        State state;
        Vec3 xi;
        Vec3 xj;
        Vec log_chance;
    };
    struct Jump {
        std::size_t site;
        Vec3 to;
    };

    [[nodiscard]] std::size_t partner(std::size_t k, double u) const {
        const std::size_t count = job_.sites.size();
        return job_
            .sites[(k + 1 + static_cast<std::size_t>(u * static_cast<double>(count - 1))) % count];
    }

    [[nodiscard]] std::size_t pick_by_strength(double u) const {
        const Values& sums = job_.cumulative_strength;
        std::size_t k = 0;
        while (sums[k] < u * sums.back()) {
            ++k;
        }
        return k;
    }

    // A shift has j = i.
    void attempt(const Noise& noise, std::size_t index, std::size_t i, std::size_t j) {
        for (std::size_t b = 0; b < group_.size(); ++b) {
            const Four u = noise.uniform(Purpose::move, group_[b].numbers, Bits{} + index);
            trial_[b].state = now_[b];
            trial_[b].log_chance = log(u.d);
            if (i == j) {
                propose_shift(b, i, u);
            } else {
                propose_turn(b, i, j, u);
            }
        }
        for (std::size_t b = 0; b < group_.size(); ++b) {
            State& state = trial_[b].state;
            if (i == j) {
                add_energy_changes<1>(group_[b], {{{i, trial_[b].xi}}}, state.energy);
            } else {
                add_energy_changes<2>(group_[b], {{{i, trial_[b].xi}, {j, trial_[b].xj}}},
                                      state.energy);
            }
            potential_.set(b, state.energy, state.momentum);
        }
        potential_.evaluate(true, false);
        for (std::size_t b = 0; b < group_.size(); ++b) {
            const Trial& trial = trial_[b];
            const Mask accept = trial.log_chance < now_[b].potential - potential_.value(b);
            now_[b] = {select(accept, trial.state.energy, now_[b].energy),
                       select(accept, trial.state.momentum, now_[b].momentum),
                       select(accept, potential_.value(b), now_[b].potential)};
            group_[b].x[i] = select(accept, trial.xi, group_[b].x[i]);
            group_[b].x[j] = select(accept, trial.xj, group_[b].x[j]);
        }
    }

    // The chance of a jump depends only on its length, so the proposal is symmetric.
    void propose_shift(std::size_t b, std::size_t i, const Four& u) {
        const Vec height = 2.0 * u.a - 1.0;
        const Vec radius = sqrt(nmadd(height, height, splat(1)));
        const Circle around = circle((u.b - 0.5) * (2 * pi));
        const Vec3& x = group_[b].x[i];
        Trial& trial = trial_[b];
        trial.xi = trial.xj = normalised(
            madd(4.0 * u.c * u.c, {radius * around.cos, radius * around.sin, height}, x));
        trial.state.momentum = madd(group_[b].circulation[i].value, trial.xi - x, now_[b].momentum);
    }

    void propose_turn(std::size_t b, std::size_t i, std::size_t j, const Four& u) {
        const MemberLanes& batch = group_[b];
        const Vec3 axis = normalised(
            madd(batch.circulation[i].value, batch.x[i], batch.circulation[j].value * batch.x[j]));
        const Circle turn = circle((u.a - 0.5) * u.b * (2 * pi));
        const auto turned = [&](const Vec3& x) {
            const Vec3 side = cross(axis, x);
            return normalised(madd(1.0 - turn.cos, cross(axis, side), madd(turn.sin, side, x)));
        };
        trial_[b].xi = turned(batch.x[i]);
        trial_[b].xj = turned(batch.x[j]);
    }

    template <std::size_t Count>
    void add_energy_changes(const MemberLanes& batch, const std::array<Jump, Count>& jumps,
                            Vec& energy) const {
        const auto sums = job_.plan.screened() ? changes_in_potential<true>(batch, jumps)
                                               : changes_in_potential<false>(batch, jumps);
        for (std::size_t m = 0; m < Count; ++m) {
            energy += batch.circulation[jumps[m].site].value * sums[m].value;
        }
    }

    // How each jump changes Σ ΓₖG over the sites that stay. The jumps share one pass over those,
    // which is what takes the time in a system too large for the first cache.
    template <bool Screened, std::size_t Count>
    [[nodiscard]] std::array<Cell, Count>
    changes_in_potential(const MemberLanes& batch, const std::array<Jump, Count>& jumps) const {
        struct Terms {
            Vec after = splat(1);
            Vec before = splat(1);
            Vec screening{};
        };
        const PairPlan& plan = job_.plan;
        const Vec3* x = batch.x.data();
        const std::size_t* sorted_sites = plan.sorted_sites.data();
        const Vec core_squared = splat(plan.core_squared);
        std::array<Cell, Count> sums{};
        for (const Run run : plan.site_runs) {
            std::array<Terms, Count> terms{};
            for (std::size_t k = run.begin; k < run.end; ++k) {
                const std::size_t other = sorted_sites[k];
                if (other == jumps.front().site || other == jumps.back().site) {
                    continue;
                }
#pragma GCC unroll 2
                for (std::size_t m = 0; m < Count; ++m) {
                    const Vec3 new_gap = x[other] - jumps[m].to;
                    const Vec3 old_gap = x[other] - x[jumps[m].site];
                    terms[m].after *= dot(new_gap, new_gap) + core_squared;
                    terms[m].before *= dot(old_gap, old_gap) + core_squared;
                    if constexpr (Screened) {
                        terms[m].screening += chebyshev(plan.screening, dot(new_gap, new_gap)) -
                                              chebyshev(plan.screening, dot(old_gap, old_gap));
                    }
                }
            }
#pragma GCC unroll 2
            for (std::size_t m = 0; m < Count; ++m) {
                const Vec logarithm = log(terms[m].after / terms[m].before);
                sums[m].value =
                    madd(splat(run.weight),
                         nmadd(splat(1 / (4 * pi)), logarithm, terms[m].screening), sums[m].value);
            }
        }
        return sums;
    }

    const WalkJob& job_;
    std::vector<MemberLanes> group_;
    PotentialValues potential_;
    std::vector<State> now_;
    std::vector<Trial> trial_;
};

} // namespace
} // namespace leastbias::detail

// The time loop for one group of members.
#pragma once

#include <type_traits>

#include "kernels/layout/batch.hpp"
#include "kernels/thermostat/field_table.hpp"
#include "kernels/thermostat/gbk.hpp"
#include "kernels/thermostat/langevin.hpp"
#include "kernels/thermostat/tight_pairs.hpp"
#include "projection/projection.hpp"

namespace leastbias::detail {
namespace {

const Kernels& own_kernels();

// Whatever happens now and then goes by the step's number, never by the frames, so that saving and
// resuming cannot change a path.
template <class Layout> class Stepper {
  public:
    LEASTBIAS_NOINLINE Stepper(const AdvanceJob& job, Members members)
        : job_(job), fields_(job.dynamics.thermostat.fields()),
          group_(load_group<Layout>(job.plan, job.ensemble.positions.data(), members,
                                    job.ensemble.first_member)),
          sweep_(group_, job.threads_per_member) {
        for (const Layout& batch : group_) {
            for (std::size_t k = 0; k < fields_; ++k) {
                xi_.push_back({gather(batch, &job.ensemble.xi[k], fields_)});
            }
            corrections_.push_back({gather(batch, job.ensemble.energy_correction.data())});
        }
    }

    void run() {
        const Forcing chosen = job_.dynamics.thermostat.forcing;
        if (chosen == Forcing::none) {
            run_steps([&](const Noise& /*noise*/) { move_vortices(job_.dynamics.dt); });
        } else if (chosen == Forcing::langevin) {
            run_forced(Langevin<Layout>(job_, group_));
        } else {
            for_each_field([&](const auto& row, Forcing forcing) {
                using Field = typename std::decay_t<decltype(row)>::Field;
                if (forcing == chosen) {
                    run_forced(Gbk<Layout, Field>(job_, group_, xi_));
                }
            });
        }
    }

  private:
    // The pair flow takes |x| = 1 for granted, so rounding must not be left to add up.
    static constexpr std::uint64_t steps_between_renormalising = 128;
    // From step to step H mostly just oscillates, and a correction costs most of a step.
    static constexpr std::uint64_t steps_between_projections = 16;

    LEASTBIAS_NOINLINE void move_vortices(double t) {
        for (const double stage : job_.stages) {
            sweep_(stage * t / 2, false);
            sweep_(stage * t / 2, true);
        }
    }

    template <class Thermostat> void run_forced(Thermostat thermostat) {
        // Noise cannot take a composition's backward stages, so it sits between two whole ones.
        const auto half_step = [&](bool second) {
            if (job_.stages.size() == 1) {
                sweep_(job_.dynamics.dt / 2, second);
            } else {
                move_vortices(job_.dynamics.dt / 2);
            }
        };
        TightPairs<Layout> pairs(job_, group_);
        run_steps([&](const Noise& noise) {
            pairs.begin_step(noise);
            half_step(false);
            pairs.count(1);
            thermostat(noise);
            pairs.count(-1);
            half_step(true);
            pairs.end_step();
        });
    }

    template <class Step> void run_steps(Step take_step) {
        Noise noise{Philox(job_.dynamics.seed), job_.ensemble.step};
        for (std::size_t frame = 0; frame < job_.frame_count; ++frame) {
            for (std::size_t k = 0; k < job_.steps_per_frame; ++k) {
                take_step(noise);
                if (!finish_step(++noise.step)) {
                    return;
                }
            }
            save(frame);
        }
    }

    LEASTBIAS_NOINLINE bool finish_step(std::uint64_t step) {
        for (std::size_t b = 0; b < group_.size(); ++b) {
            Layout& batch = group_[b];
            Vec sum{};
            for (Vec3& x : batch.x) {
                if (step % steps_between_renormalising == 0) {
                    x = normalised(x);
                }
                sum += x.x; // a turn spreads a bad coordinate to the other two
            }
            const Mask broken = Layout::total(sum) * 0.0 != 0;
            if (any(broken)) {
                for_each_member(batch, [&](std::size_t lane, std::size_t member) {
                    if (broken[lane] != 0) {
                        fail(member, {Fault::not_finite, step});
                    }
                });
            } else if (job_.dynamics.energy_tolerance > 0 &&
                       step % steps_between_projections == 0) {
                project_energy(b, step);
            }
        }
        return !failed_;
    }

    LEASTBIAS_NOINLINE void project_energy(std::size_t b, std::uint64_t step) {
        Layout& batch = group_[b];
        const double tolerance = job_.dynamics.energy_tolerance;
        const Vec energy = batch.energy();
        for_each_member(batch, [&](std::size_t lane, std::size_t member) {
            const double target = job_.ensemble.held_energy[member];
            const double miss = std::abs(energy[lane] - target);
            if (miss > tolerance) {
                std::vector<Cell> room(3 * job_.plan.size() / lanes + 1);
                auto* positions = reinterpret_cast<double*>(room.data());
                batch.get(lane, positions);
                if (!restore_energy(own_kernels(), job_.plan, target, tolerance, positions)) {
                    fail(member, {Fault::energy_not_restored, step});
                }
                batch.put(lane, positions);
                corrections_[b].value[lane] += miss;
            }
        });
    }

    void fail(std::size_t member, Outcome outcome) {
        job_.outcomes[member] = outcome;
        failed_ = true;
    }

    LEASTBIAS_NOINLINE void save(std::size_t frame) {
        for (std::size_t b = 0; b < group_.size(); ++b) {
            for_each_member(group_[b], [&](std::size_t lane, std::size_t member) {
                const std::size_t row = member * job_.frame_count + frame;
                group_[b].get(lane, &job_.frames.positions[3 * job_.plan.size() * row]);
                for (std::size_t k = 0; k < fields_; ++k) {
                    job_.frames.xi[row * fields_ + k] = xi_[b * fields_ + k].value[lane];
                }
                job_.frames.energy_correction[row] = corrections_[b].value[lane];
            });
        }
    }

    const AdvanceJob& job_;
    std::size_t fields_;
    std::vector<Layout> group_;
    typename Layout::Sweep sweep_;
    std::vector<Cell> xi_;          // (batch, field)
    std::vector<Cell> corrections_; // (batch)
    bool failed_ = false;
};

} // namespace
} // namespace leastbias::detail

// The boundary between the portable code and the code that is compiled for each instruction set.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "leastbias/dynamics.hpp"
#include "leastbias/paths.hpp"
#include "leastbias/sampling.hpp"
#include "plan/pair_plan.hpp"
#include "plan/potential_table.hpp"

namespace leastbias::detail {

struct Members {
    std::size_t begin;
    std::size_t end;
};

// Small systems step this many vectors of members together, to hide each flow's latency.
inline constexpr std::size_t batches_in_step = 8;

enum class Fault : std::uint8_t { none, not_finite, energy_not_restored };

struct Outcome {
    Fault fault = Fault::none;
    std::uint64_t step = 0;
};

struct AdvanceJob {
    const PairPlan& plan;
    const Dynamics& dynamics;
    const PotentialTable& potential;
    const Values& stages; // the fractions of a step that its composition takes in turn
    std::size_t frame_count;
    std::size_t steps_per_frame;
    int threads_per_member;
    const Ensemble& ensemble;
    Frames& frames;
    std::vector<Outcome>& outcomes; // by member
};

struct WalkJob {
    const PairPlan& plan;
    const Walk& walk;
    const PotentialTable& potential;
    const std::vector<std::size_t>& sites; // those that may move
    const Values& cumulative_strength;     // running sum of Γ² over `sites`
    const Values& energies;                // by member, at the start
    std::size_t sweeps;
    double* positions;
};

// From this many vortices on, an adaptive run fills the lanes with those of one member.
inline constexpr std::size_t fewest_sites_in_lanes = 24;

// Where a member had to give up. Its first frame then holds its last positions.
struct Stop {
    bool collapsed = false;
    std::size_t leg = 0;
    double left = 0; // of that leg
};

struct FollowJob {
    const PairPlan& plan;
    const Course& course;
    const Values& positions;
    const Values& steps;
    Paths& paths;
    std::vector<Stop>& stops; // by member
};

// A row of the table of thermostat fields. It is plain data, because code that built strings or
// vectors for one instruction set could be linked into another's path.
struct FieldDescription {
    const char* name;
    Forcing forcing;
    std::size_t scales;
    std::size_t fields_per_scale;
    const double* epsilon; // by scale
    const double* gamma;
    bool grows_with_circulation;
    bool vanishes_at_zero_momentum;
};

struct Kernels {
    const char* name;
    std::size_t lanes;
    void (*advance)(const AdvanceJob& job, Members members);
    void (*walk)(const WalkJob& job, Members members);
    void (*follow)(const FollowJob& job, Members members);
    void (*energy)(const PairPlan& plan, const double* positions, Members members, double* result);
    // Of one member's H, by site. Only its tangent part means anything.
    void (*gradient)(const PairPlan& plan, const double* positions, double* result);
    void (*draw_xi)(std::uint64_t seed, std::size_t fields, Members members, double* xi);
    void (*draw_stream)(std::uint64_t seed, std::uint64_t step, std::uint64_t first,
                        std::size_t count, double* normals);
    double (*multiply_add_burst)(std::size_t rounds);
    const FieldDescription* fields;
    std::size_t field_count;
};

const Kernels& baseline_kernels();
const Kernels& avx2_kernels();
const Kernels& avx512_kernels();

// Those of instruction_set().
const Kernels& kernels();

} // namespace leastbias::detail

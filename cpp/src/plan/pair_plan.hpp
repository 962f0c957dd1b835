// The plan of a vortex system's pairs: which flow each takes, and in what order.
// Its "sites" are the vortices with the tracers moved last.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "leastbias/vortices.hpp"

namespace leastbias::detail {

inline constexpr double pi = 3.14159265358979323846;

// One logarithm serves a product of this many squared distances, which cannot underflow unless
// all are below 1e-19.
inline constexpr std::size_t factors_per_log = 16;
inline constexpr std::size_t max_block_size = 384;

struct Pair {
    std::uint32_t i;
    std::uint32_t j;
};

// A pair's two places in a square table of the active sites.
struct TablePlaces {
    std::uint32_t above;
    std::uint32_t below;
};

// A stretch of a sorted list, at most factors_per_log long, whose entries share a weight.
struct Run {
    std::size_t begin;
    std::size_t end;
    double weight;
};

struct PairPlan {
    PairPlan(const Values& circulations, double core_radius, const Values& screening_terms);

    [[nodiscard]] std::size_t size() const { return circulation.size(); }
    [[nodiscard]] bool screened() const { return !screening.empty(); }
    // Whether G is the plain logarithm.
    [[nodiscard]] bool bare() const { return core_squared == 0 && !screened(); }
    // Whether each site takes part in Monte Carlo moves and projections.
    [[nodiscard]] std::vector<char> free_sites(const std::vector<std::size_t>& pinned) const;
    // Whether two blocks have circulations of one size, and the pairs on each of their
    // anti-diagonals are all like or all unlike.
    [[nodiscard]] bool equal_size_blocks(std::size_t first, std::size_t second) const;

    Values circulation;              // by site
    std::vector<std::size_t> vortex; // the user's index of each site
    std::size_t active = 0;          // sites with Γ ≠ 0
    double core_squared = 0;
    Values screening;           // Chebyshev series in xᵢ·xⱼ of the Legendre terms of G
    Values screening_slope;     // and of G′
    double quadrupole_term = 0; // G's whole Legendre term of degree 2

    std::vector<std::size_t> sorted_sites; // the active ones, by circulation
    std::vector<Run> site_runs;

    // Large systems can fill the lanes with their own pairs, small ones only with members. This
    // rests on `active` alone, so that a path does not depend on the ensemble or on the tracers.
    bool large = false;

    // Small systems only.
    // A sweep takes the equal-size pairs and then the general ones, each by anti-diagonals.
    std::vector<Pair> equal_size_pairs; // the active ones, if all |Γ| are equal and G is bare
    std::vector<Pair> general_pairs;
    std::vector<TablePlaces> sorted_pairs; // the active ones, by ΓᵢΓⱼ
    std::vector<Run> pair_runs;

    // Large systems only: block b holds the sites from block_edges[b] up to block_edges[b + 1].
    std::vector<std::size_t> block_edges;
    std::size_t active_blocks = 0;
    std::vector<char> regular_block; // of one circulation, or of that and its opposite by turns
    // So many sites at the start of the first block are not of its pattern. As a block of their
    // own, they would make anti-diagonals too short to keep the processor busy.
    std::size_t irregular_head = 0;
};

// Throws std::invalid_argument unless the condition holds.
void require(bool condition, const char* message);

} // namespace leastbias::detail

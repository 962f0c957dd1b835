#include "plan/pair_plan.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <stdexcept>

namespace leastbias::detail {
namespace {

constexpr std::size_t smallest_large_system = 96;
constexpr std::size_t usual_block_size = 256;
// The anti-diagonals of shorter ones would be too short to gain from the equal-size flow.
constexpr std::size_t shortest_regular_block = 48;
constexpr std::size_t longest_irregular_head = 32;

// Σ aₗ Pₗ(c) from l = 1, or its derivative.
double legendre_sum(const Values& terms, double c, bool slope) {
    double previous = 1;
    double current = c;
    double derivative = 1;
    double sum = 0;
    double degree = 1;
    for (const double term : terms) {
        sum += term * (slope ? derivative : current);
        const double next = ((2 * degree + 1) * c * current - degree * previous) / (degree + 1);
        derivative = (degree + 1) * current + c * derivative;
        previous = current;
        current = next;
        degree += 1;
    }
    return sum;
}

// Chebyshev series are as stable as Legendre's at high degree, and cheaper to sum.
Values chebyshev_series(const Values& terms, bool slope) {
    const std::size_t count = terms.size() + (slope ? 0 : 1);
    const auto nodes = static_cast<double>(count);
    Values series(count);
    for (std::size_t node = 0; node < count; ++node) {
        const double angle = pi * (static_cast<double>(node) + 0.5) / nodes;
        const double value = legendre_sum(terms, std::cos(angle), slope);
        for (std::size_t k = 0; k < count; ++k) {
            series[k] +=
                (k == 0 ? 1 : 2) * value * std::cos(static_cast<double>(k) * angle) / nodes;
        }
    }
    return series;
}

// The Legendre term of degree 2 in −ln(d² + σ²)/4π, which is (Q₁ − Q₃)/4π at z = 1 + σ²/2.
double quadrupole_of_logarithm(double core_squared) {
    const double gap = core_squared / 2;
    const double z = 1 + gap;
    if (z > 300) { // where the closed form has lost more digits than this limit has
        return 1 / (12 * pi * z * z);
    }
    const double tail = gap > 1e-300 ? z * gap * (z + 1) * std::log1p(2 / gap) / 2 : 0;
    return (2.5 * (z * z - tail) - 5.0 / 3) / (4 * pi);
}

template <class Item, class Weight>
std::vector<Run> sort_into_runs(std::vector<Item>& items, Weight weight) {
    std::sort(items.begin(), items.end(), [&](Item a, Item b) { return weight(a) < weight(b); });
    std::vector<Run> runs;
    for (std::size_t k = 0; k < items.size(); ++k) {
        if (runs.empty() || runs.back().weight != weight(items[k]) ||
            k - runs.back().begin == factors_per_log) {
            runs.push_back({k, k, weight(items[k])});
        }
        runs.back().end = k + 1;
    }
    return runs;
}

void list_pairs(PairPlan& plan) {
    // Pairs with one i + j share no vortex, so this order gives the lexicographic map without its
    // chain of dependent flows.
    const std::size_t size = plan.size();
    const bool equal_size =
        plan.bare() &&
        std::all_of(plan.sorted_sites.begin(), plan.sorted_sites.end(), [&](std::size_t site) {
            return std::abs(plan.circulation[site]) == std::abs(plan.circulation[0]);
        });
    const auto like = [&](Pair pair) {
        return plan.circulation[pair.i] == plan.circulation[pair.j];
    };
    std::vector<Pair>& taken = plan.equal_size_pairs;
    for (std::size_t sum = 1; sum < size + plan.active; ++sum) {
        const auto earlier = static_cast<std::ptrdiff_t>(taken.size());
        for (std::size_t i = sum < size ? 0 : sum - size + 1; i < plan.active && 2 * i < sum; ++i) {
            const Pair pair{static_cast<std::uint32_t>(i), static_cast<std::uint32_t>(sum - i)};
            (equal_size && pair.j < plan.active ? taken : plan.general_pairs).push_back(pair);
            if (pair.j < plan.active) {
                const auto row = static_cast<std::uint32_t>(plan.active);
                plan.sorted_pairs.push_back({pair.i * row + pair.j, pair.j * row + pair.i});
            }
        }
        // Each change between like and unlike pairs empties the pipeline.
        const bool going_on = earlier > 0 && like(taken[earlier - 1]);
        std::partition(taken.begin() + earlier, taken.end(),
                       [&](Pair pair) { return like(pair) == going_on; });
    }
    plan.pair_runs = sort_into_runs(plan.sorted_pairs, [&](TablePlaces pair) {
        return plan.circulation[pair.above / plan.active] *
               plan.circulation[pair.above % plan.active];
    });
}

// Adds blocks up to the site `end`.
void append_blocks(PairPlan& plan, std::size_t end, bool regular) {
    const std::size_t begin = plan.block_edges.back();
    const std::size_t sites = end - begin;
    const std::size_t blocks = sites <= max_block_size
                                   ? std::min<std::size_t>(sites, 1)
                                   : (sites + usual_block_size - 1) / usual_block_size;
    for (std::size_t block = 1; block <= blocks; ++block) {
        plan.block_edges.push_back(begin + sites * block / blocks);
        plan.regular_block.push_back(regular ? 1 : 0);
    }
}

void list_blocks(PairPlan& plan) {
    const Values& g = plan.circulation;
    plan.block_edges = {0};
    for (std::size_t begin = 0; plan.bare() && begin < plan.active;) {
        std::size_t end = begin + 1;
        while (end < plan.active &&
               (end == begin + 1 ? std::abs(g[end]) == std::abs(g[begin]) : g[end] == g[end - 2])) {
            ++end;
        }
        if (end - begin < shortest_regular_block) {
            ++begin;
            continue;
        }
        if (plan.regular_block.empty() && begin <= longest_irregular_head) {
            plan.irregular_head = begin;
        } else {
            append_blocks(plan, begin, false);
        }
        append_blocks(plan, end, true);
        begin = end;
    }
    append_blocks(plan, plan.active, false);
    plan.active_blocks = plan.block_edges.size() - 1;
    append_blocks(plan, plan.size(), false);
}

bool all_finite(const Values& values) {
    return std::all_of(values.begin(), values.end(), [](double v) { return std::isfinite(v); });
}

} // namespace

void require(bool condition, const char* message) {
    if (!condition) {
        throw std::invalid_argument(message);
    }
}

PairPlan::PairPlan(const Values& circulations, double core_radius, const Values& screening_terms)
    : core_squared(core_radius * core_radius) {
    require(!circulations.empty() && all_finite(circulations),
            "circulations must be finite, and there must be at least one");
    require(core_radius >= 0 && std::isfinite(core_radius), "core_radius must be zero or positive");
    require(all_finite(screening_terms), "screening must be finite");

    for (const bool tracers : {false, true}) {
        active = vortex.size();
        for (std::size_t k = 0; k < circulations.size(); ++k) {
            if ((circulations[k] == 0) == tracers) {
                vortex.push_back(k);
                circulation.push_back(circulations[k]);
            }
        }
    }
    if (std::any_of(screening_terms.begin(), screening_terms.end(),
                    [](double term) { return term != 0; })) {
        screening = chebyshev_series(screening_terms, false);
        screening_slope = chebyshev_series(screening_terms, true);
    }
    quadrupole_term = quadrupole_of_logarithm(core_squared) +
                      (screening_terms.size() > 1 ? screening_terms[1] : 0);
    sorted_sites.resize(active);
    std::iota(sorted_sites.begin(), sorted_sites.end(), 0);
    site_runs = sort_into_runs(sorted_sites, [&](std::size_t site) { return circulation[site]; });

    large = active >= smallest_large_system;
    if (large) {
        list_blocks(*this);
    } else {
        list_pairs(*this);
    }
}

bool PairPlan::equal_size_blocks(std::size_t first, std::size_t second) const {
    if (regular_block[first] == 0 || regular_block[second] == 0) {
        return false;
    }
    const double* one = &circulation[block_edges[first + 1] - 2];
    const double* other = &circulation[block_edges[second + 1] - 2];
    return std::abs(one[0]) == std::abs(other[0]) && (one[0] == one[1]) == (other[0] == other[1]);
}

std::vector<char> PairPlan::free_sites(const std::vector<std::size_t>& pinned) const {
    std::vector<char> free_vortex(size(), 1);
    for (const std::size_t index : pinned) {
        require(index < size(), "a held vortex is not in the system");
        free_vortex[index] = 0;
    }
    std::vector<char> result(size());
    for (std::size_t site = 0; site < size(); ++site) {
        result[site] = free_vortex[vortex[site]];
    }
    return result;
}

} // namespace leastbias::detail

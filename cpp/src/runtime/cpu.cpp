#include "leastbias/cpu.hpp"

#include <array>
#include <cctype>
#include <cstdlib>
#include <stdexcept>
#include <string_view>

#include "runtime/dispatch.hpp"

namespace leastbias {
namespace {

// In rising order, as in `names` below.
const std::vector<const detail::Kernels*>& supported() {
    static const auto sets = [] {
        std::vector<const detail::Kernels*> found{&detail::baseline_kernels()};
#ifdef LEASTBIAS_EMULATED_KERNELS
        found.push_back(&detail::avx512_kernels());
#elif defined(LEASTBIAS_X86_KERNELS)
        if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
            found.push_back(&detail::avx2_kernels());
#ifdef LEASTBIAS_AVX512_KERNELS
            if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) {
                found.push_back(&detail::avx512_kernels());
            }
#endif
        }
#endif
        return found;
    }();
    return sets;
}

} // namespace

const detail::Kernels& detail::kernels() {
    const char* variable = std::getenv("LEASTBIAS_ISA");
    std::string cap = variable == nullptr ? "" : variable;
    if (cap.empty()) {
        return *supported().back();
    }
    for (char& letter : cap) {
        letter = static_cast<char>(std::tolower(static_cast<unsigned char>(letter)));
    }
    constexpr std::array<const char*, 3> names{"baseline", "avx2", "avx512"};
    const detail::Kernels* best = supported().front();
    for (const std::string_view name : names) {
        for (const detail::Kernels* set : supported()) {
            best = name == set->name ? set : best;
        }
        if (name == cap) {
            return *best;
        }
    }
    throw std::invalid_argument("LEASTBIAS_ISA must be baseline, avx2 or avx512, not '" + cap +
                                "'");
}

std::vector<std::string> available_instruction_sets() {
    std::vector<std::string> names;
    for (const auto* set : supported()) {
        names.emplace_back(set->name);
    }
    return names;
}

std::string instruction_set() { return detail::kernels().name; }

double multiply_add_burst(std::size_t rounds) {
    return detail::kernels().multiply_add_burst(rounds);
}

} // namespace leastbias

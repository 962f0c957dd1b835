// Orders of the operations of three equal-size flows. Any order that respects their dependencies
// gives the same bits; `divert` must come before all that follows it in Op. These were the fastest
// found by timing random changes on a Zen 1 core, for each way in which pairs lie in memory.
#pragma once

#include <array>

#include "kernels/pair/equal_size_flow.hpp"

namespace leastbias::detail {
namespace {

struct Slot {
    Op op;
    int index;
    int stage; // 0 for the newest flow, and 2 for the oldest
};

template <bool Like> struct PairLanesSchedule;

template <> struct PairLanesSchedule<true> {
    static constexpr std::array<Slot, 45> slots{
        {{Op::read_first, 2, 2},   {Op::square, 0, 0},      {Op::product, 0, 2},
         {Op::read_second, 2, 2},  {Op::read_first, 1, 2},  {Op::divide, 0, 1},
         {Op::square, 1, 0},       {Op::square, 2, 0},      {Op::product, 1, 2},
         {Op::product, 2, 2},      {Op::cross, 2, 2},       {Op::cross, 1, 2},
         {Op::cross, 0, 2},        {Op::chord, 2, 2},       {Op::bend, 2, 2},
         {Op::bend, 0, 2},         {Op::move_second, 0, 2}, {Op::move_first, 0, 2},
         {Op::divert, 0, 1},       {Op::rate, 0, 1},        {Op::chord, 1, 2},
         {Op::bend, 1, 2},         {Op::move_second, 2, 2}, {Op::move_first, 2, 2},
         {Op::move_first, 1, 2},   {Op::read_first, 0, 1},  {Op::write_second, 0, 2},
         {Op::move_second, 1, 2},  {Op::angle, 0, 1},       {Op::distance, 0, 0},
         {Op::read_second, 0, 1},  {Op::tangent, 0, 1},     {Op::sine, 0, 1},
         {Op::chord, 0, 1},        {Op::margin, 0, 0},      {Op::tangent, 1, 1},
         {Op::write_second, 1, 2}, {Op::write_first, 1, 2}, {Op::scale_tangent, 0, 1},
         {Op::write_second, 2, 2}, {Op::sine, 1, 1},        {Op::write_first, 0, 2},
         {Op::write_first, 2, 2},  {Op::read_second, 1, 1}, {Op::scale_sine, 0, 1}}};
};

template <> struct PairLanesSchedule<false> {
    static constexpr std::array<Slot, 41> slots{
        {{Op::read_first, 0, 2},   {Op::read_second, 0, 2}, {Op::product, 2, 2},
         {Op::square, 0, 0},       {Op::cross, 2, 2},       {Op::bend, 2, 2},
         {Op::scale_sine, 0, 2},   {Op::square, 1, 0},      {Op::square, 2, 0},
         {Op::chord, 1, 2},        {Op::divide, 0, 1},      {Op::product, 0, 2},
         {Op::product, 1, 2},      {Op::cross, 1, 2},       {Op::cross, 0, 2},
         {Op::bend, 1, 2},         {Op::move_second, 1, 2}, {Op::move_first, 1, 2},
         {Op::chord, 0, 2},        {Op::move_first, 2, 2},  {Op::bend, 0, 2},
         {Op::margin, 0, 1},       {Op::move_second, 2, 2}, {Op::write_first, 2, 2},
         {Op::divert, 0, 1},       {Op::move_second, 0, 2}, {Op::move_first, 0, 2},
         {Op::write_second, 2, 2}, {Op::distance, 0, 0},    {Op::read_second, 2, 1},
         {Op::read_first, 2, 1},   {Op::chord, 2, 1},       {Op::tangent, 0, 1},
         {Op::write_second, 1, 2}, {Op::write_first, 1, 2}, {Op::write_second, 0, 2},
         {Op::sine, 0, 1},         {Op::sine, 1, 1},        {Op::write_first, 0, 2},
         {Op::read_first, 1, 1},   {Op::read_second, 1, 1}}};
};

template <bool Like> struct MemberLanesSchedule;

template <> struct MemberLanesSchedule<true> {
    static constexpr std::array<Slot, 45> slots{
        {{Op::divide, 0, 1},       {Op::square, 0, 0},        {Op::read_first, 1, 2},
         {Op::square, 1, 0},       {Op::product, 2, 2},       {Op::product, 0, 2},
         {Op::cross, 2, 2},        {Op::square, 2, 0},        {Op::cross, 0, 2},
         {Op::chord, 2, 2},        {Op::bend, 0, 2},          {Op::bend, 2, 2},
         {Op::cross, 1, 2},        {Op::move_second, 0, 2},   {Op::move_first, 2, 2},
         {Op::divert, 0, 1},       {Op::move_first, 0, 2},    {Op::write_second, 0, 2},
         {Op::move_second, 2, 2},  {Op::read_first, 0, 1},    {Op::chord, 1, 2},
         {Op::bend, 1, 2},         {Op::rate, 0, 1},          {Op::move_first, 1, 2},
         {Op::move_second, 1, 2},  {Op::angle, 0, 1},         {Op::read_second, 0, 1},
         {Op::tangent, 0, 1},      {Op::distance, 0, 0},      {Op::sine, 0, 1},
         {Op::margin, 0, 0},       {Op::chord, 0, 1},         {Op::tangent, 1, 1},
         {Op::write_first, 2, 2},  {Op::scale_tangent, 0, 1}, {Op::write_second, 2, 2},
         {Op::write_second, 1, 2}, {Op::write_first, 1, 2},   {Op::write_first, 0, 2},
         {Op::read_second, 1, 1},  {Op::read_second, 2, 1},   {Op::sine, 1, 1},
         {Op::product, 1, 1},      {Op::read_first, 2, 1},    {Op::scale_sine, 0, 1}}};
};

template <> struct MemberLanesSchedule<false> {
    static constexpr std::array<Slot, 41> slots{
        {{Op::chord, 0, 2},        {Op::read_second, 2, 2},  {Op::chord, 2, 2},
         {Op::read_second, 1, 2},  {Op::sine, 1, 2},         {Op::scale_sine, 0, 2},
         {Op::divide, 0, 1},       {Op::square, 0, 0},       {Op::square, 1, 0},
         {Op::square, 2, 0},       {Op::product, 0, 2},      {Op::cross, 0, 2},
         {Op::product, 1, 2},      {Op::bend, 0, 2},         {Op::cross, 1, 2},
         {Op::product, 2, 2},      {Op::cross, 2, 2},        {Op::bend, 2, 2},
         {Op::move_second, 0, 2},  {Op::move_first, 2, 2},   {Op::distance, 0, 0},
         {Op::chord, 1, 2},        {Op::write_first, 2, 2},  {Op::margin, 0, 1},
         {Op::write_second, 0, 2}, {Op::bend, 1, 2},         {Op::divert, 0, 1},
         {Op::sine, 0, 1},         {Op::move_first, 1, 2},   {Op::move_first, 0, 2},
         {Op::write_first, 0, 2},  {Op::write_first, 1, 2},  {Op::tangent, 0, 1},
         {Op::move_second, 2, 2},  {Op::write_second, 2, 2}, {Op::read_first, 0, 1},
         {Op::move_second, 1, 2},  {Op::read_first, 1, 1},   {Op::write_second, 1, 2},
         {Op::read_second, 0, 1},  {Op::read_first, 2, 1}}};
};

template <bool Like> struct SmallSchedule;

template <> struct SmallSchedule<true> {
    static constexpr std::array<Slot, 47> slots{
        {{Op::tangent, 2, 2},       {Op::read_first, 1, 2},   {Op::read_second, 1, 2},
         {Op::sine, 2, 2},          {Op::square, 0, 0},       {Op::scale_sine, 0, 2},
         {Op::square, 1, 0},        {Op::divide, 0, 1},       {Op::square, 2, 0},
         {Op::scale_tangent, 0, 2}, {Op::read_second, 0, 2},  {Op::chord, 1, 2},
         {Op::product, 2, 2},       {Op::product, 0, 2},      {Op::read_first, 0, 2},
         {Op::cross, 2, 2},         {Op::cross, 0, 2},        {Op::product, 1, 2},
         {Op::cross, 1, 2},         {Op::bend, 2, 2},         {Op::bend, 1, 2},
         {Op::move_second, 1, 2},   {Op::move_first, 1, 2},   {Op::chord, 0, 2},
         {Op::bend, 0, 2},          {Op::margin, 0, 1},       {Op::divert, 0, 1},
         {Op::rate, 0, 1},          {Op::angle, 0, 1},        {Op::tangent, 0, 1},
         {Op::move_first, 2, 2},    {Op::move_second, 2, 2},  {Op::distance, 0, 0},
         {Op::write_second, 2, 2},  {Op::move_first, 0, 2},   {Op::move_second, 0, 2},
         {Op::write_first, 2, 2},   {Op::write_first, 0, 2},  {Op::read_second, 2, 1},
         {Op::read_first, 2, 1},    {Op::write_first, 1, 2},  {Op::chord, 2, 1},
         {Op::write_second, 1, 2},  {Op::write_second, 0, 2}, {Op::tangent, 1, 1},
         {Op::sine, 0, 1},          {Op::sine, 1, 1}}};
};

template <> struct SmallSchedule<false> {
    static constexpr std::array<Slot, 45> slots{
        {{Op::square, 2, 1},       {Op::read_first, 1, 2},  {Op::sine, 2, 2},
         {Op::read_first, 0, 2},   {Op::read_second, 0, 2}, {Op::chord, 1, 2},
         {Op::product, 2, 2},      {Op::cross, 2, 2},       {Op::product, 1, 2},
         {Op::cross, 1, 2},        {Op::scale_sine, 0, 2},  {Op::bend, 2, 2},
         {Op::bend, 1, 2},         {Op::product, 0, 2},     {Op::cross, 0, 2},
         {Op::move_first, 1, 2},   {Op::move_second, 2, 2}, {Op::gap, 0, 0},
         {Op::divide, 0, 1},       {Op::chord, 0, 2},       {Op::move_second, 1, 2},
         {Op::bend, 0, 2},         {Op::margin, 0, 1},      {Op::divert, 0, 1},
         {Op::gap, 2, 0},          {Op::gap, 1, 0},         {Op::write_second, 2, 2},
         {Op::move_first, 2, 2},   {Op::move_second, 0, 2}, {Op::read_second, 1, 1},
         {Op::read_first, 2, 1},   {Op::move_first, 0, 2},  {Op::tangent, 0, 1},
         {Op::square, 0, 0},       {Op::write_first, 0, 2}, {Op::square, 1, 0},
         {Op::read_second, 2, 1},  {Op::chord, 2, 1},       {Op::write_second, 1, 2},
         {Op::write_first, 2, 2},  {Op::tangent, 1, 1},     {Op::sine, 0, 1},
         {Op::write_second, 0, 2}, {Op::sine, 1, 1},        {Op::write_first, 1, 2}}};
};

} // namespace
} // namespace leastbias::detail

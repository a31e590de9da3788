// Poisson and multinomial counts, held eight to a word until they are written out. The twin of counts.py.
#pragma once

#include "indices.h"

namespace jboot {

constexpr int kThresholds = 31;

// The number of set bits in each byte.
INLINE u32 bits_by_byte(u32 x) {
  x -= x >> 1 & 0x55555555u;
  x = (x & 0x33333333u) + (x >> 2 & 0x33333333u);
  return (x + (x >> 4)) & 0x0F0F0F0Fu;
}

INLINE u32 sum_of_bytes(u32 x) { return x * 0x01010101u >> 24; }

// Two nibbles: how many of the balls the split takes, and how many it leaves.
INLINE u32 count_split(u32 balls, u32 split) {
  return sum_of_bytes(bits_by_byte(balls & split) + (bits_by_byte(balls & ~split) << 4));
}

// Fills `packed` with the counts of n rows, from the word at position `first`. Returns their total.
template <class Random>
INLINE i64 packed_poisson(const Random& totals, const Random& splits, const u32* thresholds, u32 first, i64 n,
                          u32* packed) {
  constexpr u32 kSign = 0x80000000u;  // vectors compare signed numbers
  i32 bars[kThresholds];
  for (int t = 0; t < kThresholds; ++t) bars[t] = i32(thresholds[t] ^ kSign);
  u32 level[kBlock], halves[kBlock], quarters[kBlock], eighths[kBlock];
  const i64 width = (n + 7) / 8;
  i64 total = 0;
  for (i64 done = 0; done < width; done += kBlock) {
    const i64 size = std::min(width - done, kBlock);
    totals.hashes(first + u32(done), size, level, halves);
    splits.hashes(first + u32(done), size, quarters, eighths);
    for (i64 i = 0; i < (size + 7) / 8 * 8; ++i) {
      u32 passed = 0;
#pragma GCC unroll 32
      for (int t = 0; t < kThresholds; ++t) passed += i32(level[i] ^ kSign) > bars[t];
      const u32 balls = (1u << passed) - 1, low = balls & halves[i], high = balls & ~halves[i];
      level[i] = count_split(low & quarters[i], eighths[i]) | count_split(low & ~quarters[i], eighths[i]) << 8 |
                 count_split(high & quarters[i], eighths[i]) << 16 | count_split(high & ~quarters[i], eighths[i]) << 24;
    }
    if (done + size == width && n % 8) level[size - 1] &= (1u << 4 * (n % 8)) - 1;
    u32 sum = 0;
    for (i64 i = 0; i < size; ++i) {
      packed[done + i] = level[i];
      sum += sum_of_bytes((level[i] & 0x0F0F0F0Fu) + (level[i] >> 4 & 0x0F0F0F0Fu));
    }
    total += sum;
  }
  return total;
}

// Writes the first n nibbles as floats.
template <class Float>
INLINE void unpack_nibbles(const u32* packed, i64 n, Float* out) {
  typedef i32 Integers __attribute__((vector_size(32)));
  typedef Float Floats __attribute__((vector_size(8 * sizeof(Float))));
  const Integers shifts = {0, 4, 8, 12, 16, 20, 24, 28};
  for (i64 i = 0; i < n / 8; ++i) {
    const Floats counts = __builtin_convertvector((Integers{} + i32(packed[i])) >> shifts & 15, Floats);
    std::memcpy(out + 8 * i, &counts, sizeof counts);
  }
  for (i64 i = n / 8 * 8; i < n; ++i) out[i] = Float(packed[i / 8] >> 4 * (i % 8) & 15);
}

}  // namespace jboot

// Uniform integers below a bound. The twin of indices.py.
#pragma once

#include "threefry.h"

namespace jboot {

// The floor of bound * (high + low / 2^32) / 2^32.
INLINE u32 below(u32 high, u32 low, u32 bound) { return u32((u64(high) * bound + (u64(low) * bound >> 32)) >> 32); }

// Reads each word as a fraction, and visits its first `Digits` digits in the base `bound`.
template <int Digits, class Random, class Visit>
INLINE void visit_digits(const Random& random, i64 count, u32 bound, Visit visit) {
  u32 words[2 * kBlock];
  for (i64 done = 0; done < count; done += 2 * kBlock * Digits) {
    const i64 size = std::min(count - done, 2 * kBlock * Digits), whole = size / Digits;
    random.words(done / Digits, (size + Digits - 1) / Digits, words);
    const auto take = [&](i64 i, int digits) {
      u64 product = words[i];
      for (int digit = 0; digit < digits; ++digit) {
        product = u64(u32(product)) * bound;
        visit(done + i * Digits + digit, u32(product >> 32));
      }
    };
    for (i64 i = 0; i < whole; ++i) take(i, Digits);
    if (size % Digits) take(whole, size % Digits);
  }
}

// Calls visit(i, index) for each of `count` indices. With a `per_word` of 0, each takes two words.
template <class Random, class Visit>
INLINE void visit_indices(const Random& random, i64 count, u32 bound, i64 per_word, Visit visit) {
  if (per_word == 1) return visit_digits<1>(random, count, bound, visit);
  if (per_word == 2) return visit_digits<2>(random, count, bound, visit);
  if (per_word == 3) return visit_digits<3>(random, count, bound, visit);
  u32 high[kBlock], low[kBlock];
  for (i64 done = 0; done < count; done += kBlock) {
    const i64 size = std::min(count - done, kBlock);
    random.hashes(u32(done), size, high, low);
    for (i64 i = 0; i < size; ++i) visit(done + i, below(high[i], low[i], bound));
  }
}

}  // namespace jboot

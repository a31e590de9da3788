// The entry points. Each reads the operands and settings of the Python function of the same name.

#include <vector>

#include "call.h"
#include "counts.h"
#include "indices.h"
#include "rows.h"
#include "shuffles.h"
#include "within.h"

// The body of a loop over the resamples from `first` to `last`, with `vectors` naming the instructions in use.
#define RANGE [&]([[maybe_unused]] auto vectors, i64 first, i64 last) __attribute__((always_inline))
#define RANDOM typename decltype(vectors)::Random

namespace jboot {
namespace {

// The first two operands of every sampler.
struct Draws {
  explicit Draws(const Call& call) : seed(call.operand<u32>(0, 2)), b(call.operand<i32>(1, 1)) {}
  Rows<const u32> seed;
  Rows<const i32> b;
};

void words(Call& call) {
  const Draws draws(call);
  const auto stream = call.operand<i32>(2, 1);
  const auto out = call.result<u32>();
  call.run(RANGE {
    for (i64 r = first; r < last; ++r) RANDOM(draws.seed[r], *draws.b[r], *stream[r]).words(0, out.width, out[r]);
  });
}

void indices(Call& call) {
  const Draws draws(call);
  const i64 bound = call.setting("bound", 1), per_word = call.setting("per_word", 0, 3);
  const i64 stream = call.setting("stream");
  const auto out = call.result<i32>();
  call.run(RANGE {
    for (i64 r = first; r < last; ++r) {
      const auto store = [row = out[r]](i64 i, u32 index) { row[i] = i32(index); };
      visit_indices(RANDOM(draws.seed[r], *draws.b[r], stream), out.width, u32(bound), per_word, store);
    }
  });
}

void counted_indices(Call& call) {
  const Draws draws(call);
  const i64 count = call.setting("count"), per_word = call.setting("per_word", 0, 3);
  call.with_floats([&](auto out) {
    require(out.width > 0, "there are no rows");
    call.run(RANGE {
      for (i64 r = first; r < last; ++r) {
        std::fill_n(out[r], out.width, 0);
        const auto add = [row = out[r]](i64, u32 index) { row[index] += 1; };
        visit_indices(RANDOM(draws.seed[r], *draws.b[r], 0), count, u32(out.width), per_word, add);
      }
    });
  });
}

void packed_counts(Call& call) {
  const Draws draws(call);
  const auto thresholds = call.operand<u32>(2, kThresholds);
  const auto position = call.operand<i32>(3, 1), wanted = call.operand<i32>(4, 1);
  const i64 spare = call.setting("spare"), per_word = call.setting("per_word", 0, 3);
  call.with_floats([&](auto out) {
    const i64 n = out.width;
    call.run(RANGE {
      std::vector<u32> packed((n + 7) / 8);
      const auto add = [words = packed.data()](i64, u32 row) { words[row / 8] += 1u << 4 * (row % 8); };
      for (i64 r = first; r < last; ++r) {
        const RANDOM totals(draws.seed[r], *draws.b[r], 0), splits(draws.seed[r], *draws.b[r], 1);
        const i64 total = packed_poisson(totals, splits, thresholds[r], u32(*position[r]), n, packed.data());
        visit_indices(RANDOM(draws.seed[r], *draws.b[r], 2), std::min(*wanted[r] - total, spare), u32(n), per_word,
                      add);
        unpack_nibbles(packed.data(), n, out[r]);
      }
    });
  });
}

void counts_within(Call& call) {
  const Draws draws(call);
  const auto sizes = call.operand<i32>(2), copies = call.operand<i32>(3, sizes.width);
  const i64 room = call.setting("room"), per_word = call.setting("per_word", 0, 3);
  call.with_floats([&](auto out) {
    const auto children = call.operand<i32>(4, out.width);
    call.run(RANGE {
      std::vector<i32> counts(out.width);
      for (i64 r = first; r < last; ++r) {
        std::fill(counts.begin(), counts.end(), 0);
        const RANDOM highs(draws.seed[r], *draws.b[r], 0), lows(draws.seed[r], *draws.b[r], 1);
        count_within(highs, per_word ? nullptr : &lows, sizes[r], copies[r], sizes.width, room, out.width,
                     counts.data());
        const u32 last_child = u32(out.width - 1);
        for (i64 i = 0; i < out.width; ++i) out[r][i] = counts[std::min(u32(children[r][i]), last_child)];
      }
    });
  });
}

void fair_coins(Call& call) {
  const Draws draws(call);
  call.with_floats([&](auto out) {
    call.run(RANGE {
      std::vector<u32> bits((out.width + 31) / 32);
      for (i64 r = first; r < last; ++r) {
        RANDOM(draws.seed[r], *draws.b[r], 0).words(0, i64(bits.size()), bits.data());
        unpack_bits(bits.data(), out.width, out[r]);
      }
    });
  });
}

void chosen_rows(Call& call) {
  const Draws draws(call);
  const i64 m = call.setting("m"), rounds = call.setting("rounds");
  call.with_floats([&](auto out) {
    call.run(RANGE {
      std::vector<u32> in_play((out.width + 31) / 32), half(in_play), taken(in_play);
      for (i64 r = first; r < last; ++r) {
        subset<RANDOM>(draws.seed[r], *draws.b[r], out.width, m, rounds, in_play.data(), half.data(), taken.data());
        unpack_bits(taken.data(), out.width, out[r]);
      }
    });
  });
}

void shuffled(Call& call) {
  const Draws draws(call);
  const auto line = call.operand<i32>(2, 1);
  const u32 lines = u32(call.setting("lines", 1)), n = u32(call.setting("n", 1));
  const auto out = call.result<i32>();
  require(out.width <= n, "there are more cells than columns");
  call.run(RANGE {
    for (i64 r = first; r < last; ++r) {
      const RANDOM random(draws.seed[r], *draws.b[r], 0);
      if (lines > 1) {
        shuffle<true>(random, u32(*line[r]), lines, n, out.width, out[r]);
      } else {
        shuffle<false>(random, 0, 1, n, out.width, out[r]);
      }
    }
  });
}

void tallied(Call& call) {
  const auto rows = call.operand<i32>(0);
  call.with_floats([&](auto out) {
    call.run(RANGE {
      for (i64 r = first; r < last; ++r) tally(rows[r], rows.width, out.width, out[r]);
    });
  });
}

void repeated(Call& call) {
  const auto values = call.operand<i32>(0), lengths = call.operand<i32>(1, values.width);
  const auto out = call.result<i32>();
  call.run(RANGE {
    for (i64 r = first; r < last; ++r) repeat(values[r], lengths[r], values.width, out.width, out[r]);
  });
}

template <class Key>
void order_of(Call& call) {
  const auto out = call.result<i32>();
  const auto keys = call.operand<Key>(0, out.width);
  call.run(RANGE {
    std::vector<Keyed<Key>> scratch(2 * out.width);
    for (i64 r = first; r < last; ++r) argsort(keys[r], out.width, scratch.data(), out[r]);
  });
}

void order_of_keys(Call& call) { Call::holds<u32>(call.buffer(0)) ? order_of<u32>(call) : order_of<u64>(call); }

}  // namespace
}  // namespace jboot

#define EXPORT(name)                                                                                 \
  extern "C" __attribute__((visibility("default"))) XLA_FFI_Error* jboot_##name(XLA_FFI_CallFrame*); \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(                                                                     \
      jboot_##name, jboot::handle<jboot::name>,                                                      \
      xla::ffi::Ffi::Bind().Ctx<xla::ffi::ThreadPool>().RemainingArgs().Ret<xla::ffi::AnyBuffer>().Attrs())

EXPORT(words);
EXPORT(indices);
EXPORT(counted_indices);
EXPORT(packed_counts);
EXPORT(counts_within);
EXPORT(fair_coins);
EXPORT(chosen_rows);
EXPORT(shuffled);
EXPORT(tallied);
EXPORT(repeated);
EXPORT(order_of_keys);

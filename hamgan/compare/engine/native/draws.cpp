// The coins and indices of `Sampling.block`, as NumPy draws them: by PCG64 and Lemire's method.
typedef unsigned long Word;
typedef unsigned __int128 Wide;

// `words` has the generator's state and its increment. `indices` is [step][batch][component].
extern "C" void draw(const Word *words, double *coins, long *indices, long steps, long coins_each,
                     long batches, long size, unsigned n) {
    const Wide multiplier = Wide(0x2360ed051fc65da4) << 64 | 0x4385df649fccf645;
    Wide state = Wide(words[1]) << 64 | words[0], increment = Wide(words[3]) << 64 | words[2];
    auto next = [&] {
        state = state * multiplier + increment;
        Word folded = Word(state >> 64) ^ Word(state), turn = state >> 122;
        return folded >> turn | folded << (-turn & 63);
    };
    for (long k = 0; k < steps * coins_each; ++k) coins[k] = long(next() >> 11) * 0x1p-53;
    for (long k = 0; k < steps / 2; ++k) next();  // These are the seeds of a game's own noise.

    const unsigned too_low = -n % n;  // Below this a product is rejected, to keep indices uniform.
    Word word = 0;
    bool has_half = false;
    for (long batch = 0; batch < batches; ++batch)
        for (long step = 0; step < steps; ++step) {
            long *place = indices + (step * batches + batch) * size, *end = place + size;
            auto use = [&](unsigned half) {
                Word product = Word(half) * n;
                if (__builtin_expect(unsigned(product) >= too_low, 1)) *place++ = product >> 32;
            };
            if (has_half) use(word >> 32);
            has_half = false;
            while (place < end) {
                use(word = next());
                if (place < end) use(word >> 32);
                else has_half = true;
            }
        }
}

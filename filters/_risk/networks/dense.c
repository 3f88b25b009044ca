/* ---- Dense networks. Nearly all of a call is spent here, so the loops are written out. ---- */

/* Two weights. A Cortex-M loads both in one instruction, if the compiler may not split them. */
union pair {
    float value[2];
    uint64_t both;
};

static inline float multiply_add(float a, float b, float c)
{
#if defined(FP_FAST_FMAF) || defined(__FP_FAST_FMAF)
    return fmaf(a, b, c);
#else
    return a * b + c;
#endif
}

static inline void add_pair(float *sum, float a, const union pair *weights)
{
#if defined(__ARM_FP) && !defined(__ARM_NEON)
    union pair w;
    w.both = ((const volatile union pair *)weights)->both;
#else
    const union pair w = *weights;
#endif
    sum[0] = multiply_add(a, w.value[0], sum[0]);
    sum[1] = multiply_add(a, w.value[1], sum[1]);
}

/* The hard swish v clip(v / 4 + 1 / 2, 0, 1), without a branch. */
static inline float activated(float v)
{
    return v * multiply_add(0.125f, fabsf(v + 2.0f) - fabsf(v - 2.0f), 0.5f);
}

#define EACH_PAIR(DO) DO(0) DO(1) DO(2) DO(3) DO(4) DO(5) DO(6) DO(7)
#define BEGIN(k) sum[2 * k] = w[k].value[0]; sum[2 * k + 1] = w[k].value[1];
#define ADD(k) add_pair(sum + 2 * k, in[i], w + k);
#define KEEP_SUM(k) out[2 * k] = sum[2 * k]; out[2 * k + 1] = sum[2 * k + 1];
#define ACTIVATE(k) out[2 * k] = activated(sum[2 * k]); out[2 * k + 1] = activated(sum[2 * k + 1]);

/* A layer is stored in blocks of 16 outputs: their biases, and then their weights for each input. */
static const union pair *run_block(const union pair *w, const float *in, int inputs, int hidden, float *out)
{
    float sum[16];
    EACH_PAIR(BEGIN)
    for (int i = 0; i < inputs; i++) {
        w += 8;
        EACH_PAIR(ADD)
    }
    if (hidden) {
        EACH_PAIR(ACTIVATE)
    } else {
        EACH_PAIR(KEEP_SUM)
    }
    return w + 8;
}

/* `sizes` has the number of layers, the inputs, and each layer's outputs. Returns the end of the weights. */
static const union pair *run_network(const union pair *weights, const int32_t *sizes, const float *in, float *out)
{
    float values[2][WIDEST];
    const int layers = (int)sizes[0];
    for (int layer = 1; layer <= layers; layer++) {
        for (int k = 0; k < sizes[layer + 1]; k += 16) {
            weights = run_block(weights, in, (int)sizes[layer], layer < layers, values[layer % 2] + k);
        }
        in = values[layer % 2];
    }
    copy(out, in, (int)sizes[layers + 1]);
    return weights;
}

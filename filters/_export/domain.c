/* What a decision depends on, beside the proposal. */
struct situation {
    float x[STATES];
#if PARAMETERS
    const float *parameters;
    int entries;
#endif
};

#if PERIODIC
/* Bring each periodic state into its range. */
static void wrap(float *x)
{
    for (int i = 0; i < STATES; i++) {
        const float low = BOX[0][i], period = BOX[1][i] - low;
        if (WRAPS[i] && (x[i] < low || x[i] > BOX[1][i])) x[i] -= period * floorf((x[i] - low) / period);
    }
}
#endif

/* Whether the state is beyond no closed edge of the box. */
static int is_trusted(const float *x)
{
    for (int i = 0; i < STATES; i++) {
        if ((CLOSED[0][i] && x[i] < BOX[0][i]) || (CLOSED[1][i] && x[i] > BOX[1][i])) return 0;
    }
    return 1;
}

static int is_safe(const float *x)
{
    float h[CONSTRAINTS];
    safety_margins(x, h);
    for (int k = 0; k < CONSTRAINTS; k++) {
        if (!(h[k] >= 0.0f)) return 0;
    }
    return 1;
}

/* Whether an entry has each parameter that a constraint uses. NaN stands for one that is absent. */
static int applies(const uint8_t *uses, const float *entry)
{
    for (int k = 0; k < PARAMETERS; k++) {
        if (uses[k] && isnan(entry[k])) return 0;
    }
    return 1;
}

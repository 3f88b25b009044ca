static float lesser(float a, float b)
{
    return b < a ? b : a;
}

static float greater(float a, float b)
{
    return b > a ? b : a;
}

static float clip(float value, float low, float high)
{
    return lesser(greater(value, low), high);
}

/* NaN if either is. */
static float maximum(float a, float b)
{
    return a > b || isnan(a) ? a : b;
}

static float sign_of(float a)
{
    return a > 0.0f ? 1.0f : a < 0.0f ? -1.0f : a;
}

static int all_finite(const float *values, int count)
{
    for (int i = 0; i < count; i++) {
        if (!isfinite(values[i])) return 0;
    }
    return 1;
}

static void copy(float *to, const float *from, int count)
{
    for (int i = 0; i < count; i++) to[i] = from[i];
}

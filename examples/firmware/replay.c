/* Steps a filter through calls.bin, which measure.py writes: a state and a proposal for each call. */

#include <stdio.h>

#include "board.h"

int main(void)
{
    FILE *calls = fopen("calls.bin", "rb"), *answers = fopen("answers.bin", "wb");
    float call[SHIELD_STATES + SHIELD_INPUTS], answer[SHIELD_INPUTS + 2];
    shield_t filter;
    if (!calls || !answers) return 2;
    shield_reset(&filter);
    while (fread(call, sizeof call, 1, calls) == 1) {
        struct cost cost = {0, 0};
        measured_step(&filter, call, call + SHIELD_STATES, NULL, 0, answer, &cost);
        answer[SHIELD_INPUTS] = (float)cost.instructions;
        answer[SHIELD_INPUTS + 1] = (float)(cost.stack + sizeof filter);
        fwrite(answer, sizeof answer, 1, answers);
    }
    return fclose(answers) || shield_selftest();
}

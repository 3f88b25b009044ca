# Runs PROGRAM.c on an emulated Cortex-M4F, with the filter that was exported to the folder FILTER as "shield".
# Needs gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm.
FILTER ?= ../../firmware
PROGRAM ?= cart
TARGET := -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16

.PHONY: run
run:
	arm-none-eabi-gcc $(TARGET) -std=c99 -O2 -Wall -Wextra -pedantic -Wdouble-promotion \
	    -c "$(FILTER)/shield.c" -o "$(FILTER)/shield.o"
	arm-none-eabi-gcc $(TARGET) -std=c99 -O2 -Wall -Wextra -I"$(FILTER)" --specs=rdimon.specs \
	    -Wl,--section-start=.vectors=0 board.c $(PROGRAM).c "$(FILTER)/shield.o" "$(FILTER)/shield_selftest.c" -lm \
	    -o "$(FILTER)/$(PROGRAM).elf"
	cd "$(FILTER)" && qemu-system-arm -machine mps2-an386 -display none -monitor none -serial none -semihosting \
	    -icount shift=0 -kernel $(PROGRAM).elf

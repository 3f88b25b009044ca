# `make demo` and `make test` set up what they need in .venv.
PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin
# Packages are installed uncompiled, which is quicker, so what is imported must be allowed to cache itself.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs floors firmware board audit robots online networks tasks

demo: .venv/.base
	$(BIN)/scbf run acc

test: .venv/.dev
	$(BIN)/pytest -n 2 --dist worksteal -q

# mypy and import-linter do not follow the mapping in pyproject.toml, so they get a temporary scbf/ of links.
lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	links=$$(mktemp -d) && trap 'rm -r "$$links"' EXIT && mkdir "$$links/scbf" && \
	ln -s $(foreach folder,core envs identification filters learning scripts,"$(CURDIR)/$(folder)") "$$links/scbf" && \
	MYPYPATH="$$links" $(BIN)/mypy -p scbf -p audit && PYTHONPATH="$$links" $(BIN)/lint-imports --no-cache

# The manual as a site. A broken link is a warning, and a warning fails it.
docs: .venv/.dev
	$(BIN)/sphinx-build -q -E -W --keep-going docs build/docs

# The tests, with each dependency at the lowest version that pyproject.toml allows.
floors:
	$(PYTHON) -m venv --clear .venv-floors
	$(PYTHON) .ci/floors.py > .venv-floors/floors.txt
	.venv-floors/bin/pip install -q '$(TORCH)'
	.venv-floors/bin/pip install -q -c .venv-floors/floors.txt -e '.[test,rl,render,mujoco,cluster]'
	NUMBA_CACHE_DIR=.venv-floors/numba .venv-floors/bin/pytest -n 2 --dist worksteal -q

# Looks for false certificates on random plants. It is slow, so CI leaves it out. Options: AUDIT="--plants 20", or
# AUDIT="--first 1000" for just the plants of four to six states.
audit: .venv/.base
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m audit --workers 2 $(AUDIT)

# Full-size builds of the filters past three states. The tests use a small training budget.
robots: .venv/.dev
	for system in cartpole planar rover quadrotor examples/inverted_pendulum.toml; do $(BIN)/scbf run $$system || exit; done

# Full-size runs of LearningWrapper, for about two hours. Options: ONLINE="--plants acc --seeds 1".
online: .venv/.dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m audit.online --workers 2 $(ONLINE)

# The same with network models, for about half an hour. Options: NETWORKS="--tasks swimmer --episodes 50".
networks: .venv/.dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m audit.online.networks $(NETWORKS)

# Plain PPO, PPO-Lagrangian and PPO behind the filter on the benchmark tasks, for hours. It goes on where it was stopped.
# Options: TASKS="--jobs 8", or TASKS="--cluster tcp://127.0.0.1:8786".
# The multiplier's rate is tuned on the first seed of Hopper and of PointGoal1, and the other runs take the best.
TASKS ?= --jobs 2
tasks: .venv/.dev
	status=0; for task in "hopper --rates 0.003 0.01 0.035" "pointgoal1 --rates 0.003 0.01 0.035 0.1" \
	"hopper --seeds 3 --rates 0.01" "pointgoal1 --seeds 3 --rates 0.1" "pointgoal2 --rates 0.1" \
	$(foreach robot,halfcheetah swimmer walker2d ant,"$(robot) --rates 0.01") \
	"hopper --seeds 3 --rates 0.01 --penalty 2 --out scbf-out/hopper-2" \
	"walker2d --rates 0.01 --penalty 2 --out scbf-out/walker2d-2"; do \
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/scbf train $$task --online --compare --steps 500000 --minibatch 256 \
	--resume $(TASKS) || { status=$$?; [ $$status = 2 ] || break; }; done; exit $$status

# From a log to firmware, which then runs in closed loop on an emulated board. docs/export.md lists the packages.
firmware: .venv/.base
	mkdir -p scbf-out/cart
	$(BIN)/python examples/cart_log.py scbf-out/cart/cart.csv
	$(BIN)/scbf identify scbf-out/cart/cart.csv --states position velocity --inputs force --time time \
	    --known position=velocity --problem examples/cart.toml --out scbf-out/cart/model.json
	$(BIN)/scbf build scbf-out/cart/model.json examples/cart.toml --out scbf-out/cart/filter.npz
	$(BIN)/scbf export scbf-out/cart/filter.npz --to scbf-out/cart/firmware --max-bytes 64000
	$(MAKE) -C examples/firmware FILTER="$(CURDIR)/scbf-out/cart/firmware"

# Instructions, flash and memory of saved filters on that board. Those that are missing are built first.
BOARD ?= $(foreach system,acc rover cartpole quadrotor,scbf-out/$(system)/filter.npz)
board: .venv/.base $(BOARD)
	$(BIN)/python examples/firmware/measure.py $(BOARD)

scbf-out/%/filter.npz: | .venv/.base
	$(BIN)/scbf run $*

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --no-compile '$(TORCH)'
	$(BIN)/pip install -q --no-compile -e '.[dev,bench,rl,render,mujoco,cluster]'
	touch $@ .venv/.base

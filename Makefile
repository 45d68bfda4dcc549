PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
TORCH := torch==2.13.0+cpu

# Keep DDS on this machine. Humble reads the second variable.
export ROS_AUTOMATIC_DISCOVERY_RANGE := LOCALHOST
export ROS_LOCALHOST_ONLY := 1

.PHONY: demo test benchmark lint parameters install

demo: $(INSTALLED)
	$(BIN)/python -m nfisam_ros.node.demo --params config/plaza.yaml --out out/demo

test: $(INSTALLED)
	$(BIN)/pytest

benchmark: $(INSTALLED)
	$(BIN)/python -m benchmarks

lint: $(INSTALLED)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy nfisam_ros benchmarks

parameters: $(INSTALLED)
	$(BIN)/python docs/parameters.py > docs/parameters.md

install: $(INSTALLED)

# A plain `torch` brings gigabytes of CUDA. Ask for the CPU build by name: first where pip
# already looks, then at PyTorch's own index.
$(INSTALLED): setup.cfg
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(TORCH) 2>/dev/null || \
	    $(BIN)/pip install $(TORCH) --index-url https://download.pytorch.org/whl/cpu
	$(BIN)/pip install --editable '.[ros,dev]'
	@echo 'Compiling the kernels. This happens once.'
	$(BIN)/python -c 'from nfisam_ros.core.warm_up import warm_up; warm_up()'
	touch $@

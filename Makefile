PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed$(ROS_DISTRO)

# Keep DDS on this machine. Humble reads the second variable.
export ROS_AUTOMATIC_DISCOVERY_RANGE := LOCALHOST
export ROS_LOCALHOST_ONLY := 1

.PHONY: demo site test benchmark lint parameters install

demo: $(INSTALLED)
	@$(BIN)/python -m nfisam_ros.node.demo --params config/plaza.yaml --out out/demo $(if $(mode),--mode $(mode))

site: $(INSTALLED)
	@$(BIN)/python -m nfisam_ros.node.demo simulated_site --params config/site.yaml --out out/site

test: $(INSTALLED)
	$(BIN)/pytest --numprocesses 2 --dist loadfile

benchmark: $(INSTALLED)
	$(BIN)/python -m benchmarks

lint: $(INSTALLED)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy nfisam_ros benchmarks examples

parameters: $(INSTALLED)
	$(BIN)/python docs/parameters.py > docs/parameters.md

install: $(INSTALLED)

$(INSTALLED): setup.cfg scripts/make-venv
	@PYTHON=$(PYTHON) scripts/make-venv --dev
	@echo 'Compiling the kernels, which takes about a minute. This happens once.'
	@$(BIN)/python -c 'from nfisam_ros.core.warm_up import warm_up; warm_up()'
	@touch $@

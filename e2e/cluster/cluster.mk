# Real Kubernetes on this host, and the tests that need it. Included by the Makefile.
CLUSTER := $(CURDIR)/target/cluster
KUBE := e2e/cluster/kube
export KUBE_BIN ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/kube-programs
DROVER ?= $(or $(CARGO_TARGET_DIR),target)/debug/drover
CHART ?= charts/drover
CLUSTER_PACKAGES := buildah busybox-static conntrack containernetworking-plugins iproute2 iptables \
	nftables openssl procps postgresql prometheus socat
GRAFANA_SDK := 0.0.21
OLDEST := 1.29.4
KUBERNETES_TESTS = PATH="$${KUBE_RELEASE:+$$KUBE_RELEASE/bin:}$(KUBE_BIN):$$PATH" \
	cargo test $(ALL) --test kubernetes -- --test-threads 3

.PHONY: cluster cluster-import cluster-down cluster-packages cluster-tools lint-chart
.PHONY: test-kubernetes test-kubernetes-quick test-kubernetes-power test-kubernetes-rollouts
.PHONY: test-oldest test-newest test-kubeconfig

cluster-packages: lint-tools
	@e2e/install-packages $(CLUSTER_PACKAGES)

cluster-tools: cluster-packages
	$(KUBE) build

START_CLUSTER = $(KUBE) up "$(CLUSTER)"; \
	e2e/cluster/images "$(CLUSTER)" "$(DROVER)" "$(CHART)"; \
	ln -s "$$(realpath "$(DROVER)")" "$(CLUSTER)/bin/kubectl-drover"; \
	"$(CLUSTER)/bin/helm" --kubeconfig "$(CLUSTER)/kubeconfig" install drover "$(CHART)" --wait --timeout 5m --hide-notes

# Run again, it starts afresh.
cluster: cluster-tools binaries cluster-down
	$(START_CLUSTER)
	@echo 'ready: export KUBECONFIG="$(CLUSTER)/kubeconfig" PATH="$(CLUSTER)/bin:$$PATH"'

cluster-import:
	$(KUBE) import "$(CLUSTER)" "$(ARCHIVE)"

cluster-down:
	$(KUBE) down "$(CLUSTER)"

lint-chart: cluster-tools
	"$(KUBE_BIN)/helm" lint --strict --quiet --kube-version 1.37.0 charts/drover
	cd e2e/cluster/programs && CGO_ENABLED=0 go vet -trimpath -gcflags=all=-dwarf=false ./health ./witness
	promtool test rules e2e/cluster/alerts-test.yaml
	@"$(TOOLS)/python/bin/pip" install --quiet grafana-foundation-sdk==$(GRAFANA_SDK)
	"$(TOOLS)/python/bin/python" e2e/cluster/dashboard.py --check charts/drover/files/dashboard.json

# Begins a recipe's line: the rest of that line has a new cluster, which goes when the line ends.
ON_NEW_CLUSTER = $(KUBE) down "$(CLUSTER)"; trap '$(KUBE) down "$(CLUSTER)"' EXIT; \
	export KUBE_FAMILIES="$(FAMILIES)" DROVER_CLUSTER="$(CLUSTER)" KUBECONFIG="$(CLUSTER)/kubeconfig"; $(START_CLUSTER);
FAMILIES := 4 6
# It replaces every node, so it comes last.
REPLACEMENT = $(KUBERNETES_TESTS) --ignored replacement::
ALL_KUBERNETES_TESTS = $(KUBERNETES_TESTS) $(if $(T),$(T) --include-ignored --skip upgrade::,; $(REPLACEMENT))

test-kubernetes: cluster-tools binaries
	$(ON_NEW_CLUSTER) $(ALL_KUBERNETES_TESTS)

# `make test` runs the same tests in three groups. Two mostly wait, for nodes and pods to come and go, so each runs
# beside another stage. A test that neither names is in the third.
POWER := power::
ROLLOUTS := disks:: restarts::a_pod_that_is_deleted restarts::certificates restarts::deleting_each

test-kubernetes-quick: cluster-tools binaries
	$(ON_NEW_CLUSTER) $(KUBERNETES_TESTS) $(addprefix --skip ,$(POWER) $(ROLLOUTS))

test-kubernetes-power: CLUSTER := $(CLUSTER)-power
test-kubernetes-power: export KUBE_PORT := 16444
test-kubernetes-power: cluster-tools binaries
	$(ON_NEW_CLUSTER) $(KUBERNETES_TESTS) $(POWER)

test-kubernetes-rollouts: cluster-tools binaries
	$(ON_NEW_CLUSTER) $(KUBERNETES_TESTS) $(ROLLOUTS); $(REPLACEMENT)

# The oldest release that the chart accepts, with IPv6 alone, where a namespace admits no privileged pod unless it says so.
test-oldest: T = access::read_write_once platform::the_agent resources::the_api_server volumes::snapshots volumes::df restarts::kubectl_drain
test-oldest: FAMILIES := 6
test-oldest: export KUBE_RELEASE := $(KUBE_BIN)/$(OLDEST)
test-oldest: export KUBE_SECURITY := baseline
test-oldest: cluster-tools binaries
	$(KUBE) build $(OLDEST)
	$(ON_NEW_CLUSTER) $(KUBERNETES_TESTS) $(T)

# The release in programs/go.mod. Compiling it takes too long for `make test`.
test-newest: export KUBE_RELEASE := $(KUBE_BIN)/newest
test-newest: cluster-tools binaries
	$(KUBE) build newest
	$(ON_NEW_CLUSTER) $(ALL_KUBERNETES_TESTS)

# On the cluster of $KUBECONFIG, which must have three nodes, the snapshot controller, and Drover as the release `drover`.
# It leaves out the tests that reach into nodes, add them or power them off.
test-kubeconfig: cluster-tools binaries
	$(KUBERNETES_TESTS) $(T) --skip power:: --skip disks:: --skip platform::

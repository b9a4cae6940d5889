# Real Kubernetes on this host, and the tests that need it. Included by the Makefile.
CLUSTER := $(CURDIR)/target/cluster
KUBE := e2e/cluster/kube
export KUBE_BIN ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/kube-programs
DROVER ?= $(or $(CARGO_TARGET_DIR),target)/debug/drover
CHART ?= charts/drover
CLUSTER_PACKAGES := buildah busybox-static conntrack containernetworking-plugins iproute2 iptables libseccomp-dev \
	nftables openssl pkgconf procps postgresql prometheus socat
GRAFANA_SDK := 0.0.21
OLDEST := 1.29.4
KUBERNETES_TESTS = PATH="$(KUBE_BIN):$$PATH" cargo test $(ALL) --test kubernetes -- --test-threads 3 $(T)

.PHONY: cluster cluster-import cluster-down cluster-packages cluster-tools lint-chart
.PHONY: test-kubernetes test-oldest test-kubeconfig

cluster-packages: lint-tools
	@e2e/install-packages $(CLUSTER_PACKAGES)

cluster-tools: cluster-packages
	$(KUBE) build

# Run again, it starts afresh.
cluster: cluster-tools cluster-down
	cargo build $(ALL)
	$(KUBE) up "$(CLUSTER)"
	e2e/cluster/images "$(CLUSTER)" "$(DROVER)" "$(CHART)"
	ln -s "$$(realpath "$(DROVER)")" "$(CLUSTER)/bin/kubectl-drover"
	"$(CLUSTER)/bin/helm" --kubeconfig "$(CLUSTER)/kubeconfig" install drover "$(CHART)" --wait --timeout 5m --hide-notes
	@echo 'ready: export KUBECONFIG="$(CLUSTER)/kubeconfig" PATH="$(CLUSTER)/bin:$$PATH"'

cluster-import:
	$(KUBE) import "$(CLUSTER)" "$(ARCHIVE)"

cluster-down:
	$(KUBE) down "$(CLUSTER)"

lint-chart: cluster-tools
	"$(KUBE_BIN)/helm" lint --strict --quiet --kube-version 1.37.0 charts/drover
	cd e2e/cluster/programs && CGO_ENABLED=0 go vet -trimpath -gcflags=all=-dwarf=false -tags no_btrfs ./...
	promtool test rules e2e/cluster/alerts-test.yaml
	@"$(TOOLS)/python/bin/pip" install --quiet grafana-foundation-sdk==$(GRAFANA_SDK)
	"$(TOOLS)/python/bin/python" e2e/cluster/dashboard.py --check charts/drover/files/dashboard.json

# The test that replaces every node comes last.
test-kubernetes:
	trap '$(KUBE) down "$(CLUSTER)"' EXIT; KUBE_FAMILIES="4 6" $(MAKE) --no-print-directory cluster; \
	export DROVER_CLUSTER="$(CLUSTER)" KUBECONFIG="$(CLUSTER)/kubeconfig"; \
	$(KUBERNETES_TESTS) $(if $(T),--include-ignored --skip upgrade::,; $(KUBERNETES_TESTS) --ignored replacement::)

# The oldest release that the chart accepts, with IPv6 alone, where a namespace admits no privileged pod unless it says so.
test-oldest: T = access::read_write_once platform::the_agent resources::the_api_server volumes::snapshots volumes::df restarts::kubectl_drain
test-oldest: cluster-tools
	@command -v micromamba >/dev/null || { echo "this needs micromamba, to get Kubernetes $(OLDEST)" >&2; exit 1; }
	[[ -x "$(KUBE_BIN)/$(OLDEST)/bin/kubelet" ]] || \
		micromamba create --yes --quiet --prefix "$(KUBE_BIN)/$(OLDEST)" -c conda-forge kubernetes-server=$(OLDEST)
	trap '$(KUBE) down "$(CLUSTER)"' EXIT; \
	KUBE_RELEASE="$(KUBE_BIN)/$(OLDEST)" KUBE_FAMILIES=6 KUBE_SECURITY=baseline $(MAKE) --no-print-directory cluster; \
	DROVER_CLUSTER="$(CLUSTER)" KUBECONFIG="$(CLUSTER)/kubeconfig" $(KUBERNETES_TESTS)

# On the cluster of $KUBECONFIG, which must have three nodes, the snapshot controller, and Drover as the release `drover`.
# It leaves out the tests that reach into nodes, add them or power them off.
test-kubeconfig: cluster-tools
	cargo build $(ALL)
	$(KUBERNETES_TESTS) --skip power:: --skip disks:: --skip platform::

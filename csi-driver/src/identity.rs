//! The CSI Identity service, and the one topology that all Drover nodes share.

use tonic::{Request, Response, Status};

use crate::csi::plugin_capability::{Service, Type, VolumeExpansion, service, volume_expansion};
use crate::csi::{self, identity_server};

/// The kubelet makes it a label of the node. Only the PersistentVolumes of 0.1.0 ask for it, and they cannot be changed.
pub fn topology() -> csi::Topology {
    csi::Topology { segments: [(format!("{}/client", drover_crds::CSI_DRIVER), "true".to_owned())].into() }
}

pub struct Identity;

#[tonic::async_trait]
impl identity_server::Identity for Identity {
    async fn get_plugin_info(
        &self,
        _: Request<csi::GetPluginInfoRequest>,
    ) -> Result<Response<csi::GetPluginInfoResponse>, Status> {
        let (name, vendor_version) = (drover_crds::CSI_DRIVER.into(), env!("CARGO_PKG_VERSION").into());
        Ok(Response::new(csi::GetPluginInfoResponse { name, vendor_version }))
    }

    async fn get_plugin_capabilities(
        &self,
        _: Request<csi::GetPluginCapabilitiesRequest>,
    ) -> Result<Response<csi::GetPluginCapabilitiesResponse>, Status> {
        let kinds = [
            Type::Service(Service { r#type: service::Type::ControllerService.into() }),
            Type::Service(Service { r#type: service::Type::VolumeAccessibilityConstraints.into() }),
            Type::VolumeExpansion(VolumeExpansion { r#type: volume_expansion::Type::Online.into() }),
        ];
        let capabilities = kinds.map(|kind| csi::PluginCapability { r#type: Some(kind) }).into();
        Ok(Response::new(csi::GetPluginCapabilitiesResponse { capabilities }))
    }

    async fn probe(&self, _: Request<csi::ProbeRequest>) -> Result<Response<csi::ProbeResponse>, Status> {
        Ok(Response::new(csi::ProbeResponse { ready: Some(true) }))
    }
}

//! Registers the driver with the kubelet, in place of the registrar sidecar.

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use self::wire::registration_server::{Registration, RegistrationServer};

mod wire {
    tonic::include_proto!("pluginregistration");
}

#[derive(Clone)]
pub struct Registrar {
    endpoint: String,
    outcome: Arc<Mutex<Result<(), String>>>,
}

impl Registrar {
    /// `socket` is where the kubelet will find the Node service.
    pub fn new(socket: &Path) -> Self {
        let waiting = Err("the kubelet has not called yet; if this lasts, check the chart's kubeletDir".to_owned());
        Self { endpoint: socket.to_string_lossy().into(), outcome: Arc::new(Mutex::new(waiting)) }
    }

    pub fn routes(&self) -> Routes {
        Routes::new(RegistrationServer::new(self.clone()))
    }

    /// Why the driver is not registered, if it is not.
    pub fn outcome(&self) -> Result<(), String> {
        self.outcome.lock().clone()
    }
}

#[tonic::async_trait]
impl Registration for Registrar {
    async fn get_info(&self, _: Request<wire::InfoRequest>) -> Result<Response<wire::PluginInfo>, Status> {
        Ok(Response::new(wire::PluginInfo {
            r#type: "CSIPlugin".into(),
            name: drover_crds::CSI_DRIVER.into(),
            endpoint: self.endpoint.clone(),
            supported_versions: vec!["1.0.0".into()],
        }))
    }

    async fn notify_registration_status(
        &self,
        request: Request<wire::RegistrationStatus>,
    ) -> Result<Response<wire::RegistrationStatusResponse>, Status> {
        let status = request.into_inner();
        *self.outcome.lock() = if status.plugin_registered {
            tracing::info!("registered with the kubelet");
            Ok(())
        } else {
            tracing::error!(cause = status.error, "the kubelet refused the driver");
            Err(format!("the kubelet refused the driver: {}", status.error))
        };
        Ok(Response::new(wire::RegistrationStatusResponse {}))
    }
}

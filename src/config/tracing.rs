//! The `tracing` section, with the OTEL_* variables filling in what it leaves out.

use http::{HeaderName, HeaderValue};
use url::Url;

use super::{Checker, file};

const TRACES_PATH: &str = "/v1/traces";

#[derive(Clone, PartialEq)]
pub struct Tracing {
    /// The whole URL that spans are posted to.
    pub url: Url,
    pub sample: f64,
    /// Whether a trusted proxy's sampling flag outranks `sample`.
    pub follows_parent: bool,
    pub service_name: String,
    pub headers: Vec<(String, String)>,
}

impl Checker {
    pub(super) fn tracing(&mut self, tracing: &file::Tracing) -> Option<Tracing> {
        let url = self.problems.take("tracing.endpoint", collector_url(tracing.endpoint.clone()));
        let sampler =
            variable("OTEL_TRACES_SAMPLER").filter(|_| tracing.sample.is_none()).unwrap_or_default();
        let share = match &tracing.sample {
            Some(share) => share.as_f64().or_else(|| share.as_str()?.trim().parse().ok()),
            None if sampler.ends_with("always_off") => Some(0.0),
            None if sampler.ends_with("traceidratio") => {
                variable("OTEL_TRACES_SAMPLER_ARG").map_or(Some(1.0), |share| share.parse().ok())
            }
            None => Some(1.0),
        };
        let share = share.filter(|share| (0.0..=1.0).contains(share));
        let sample = self.problems.take(
            "tracing.sample",
            share.ok_or("is not a share; give a number from 0 to 1, here or in OTEL_TRACES_SAMPLER_ARG"),
        );
        for (name, value) in &tracing.headers {
            let is_valid = HeaderName::try_from(name).is_ok() && HeaderValue::try_from(value).is_ok();
            self.ensure(
                is_valid,
                &format!("tracing.headers.{name}"),
                "is not a valid header; use a plain name, and a value on one line",
            );
        }
        let in_attributes = || {
            let attributes = variable("OTEL_RESOURCE_ATTRIBUTES")?;
            attributes.split(',').find_map(|pair| Some(pair.trim().strip_prefix("service.name=")?.to_owned()))
        };
        let service_name =
            tracing.service_name.clone().or_else(|| variable("OTEL_SERVICE_NAME")).or_else(in_attributes);
        let is_disabled = variable("OTEL_SDK_DISABLED")
            .is_some_and(|value| value.eq_ignore_ascii_case("true"))
            || variable("OTEL_TRACES_EXPORTER").as_deref() == Some("none");
        let checked = Tracing {
            url: url?,
            sample: sample?,
            follows_parent: sampler.is_empty() || sampler.starts_with("parentbased"),
            service_name: service_name.unwrap_or_else(|| "reftoken".into()),
            headers: tracing.headers.clone().into_iter().collect(),
        };
        (!is_disabled).then_some(checked)
    }
}

fn collector_url(written: Option<String>) -> Result<Url, &'static str> {
    let with_path =
        |base: String| format!("{}{TRACES_PATH}", base.trim_end_matches('/').trim_end_matches(TRACES_PATH));
    let text = written.map(with_path).or_else(|| variable("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"));
    let text = text.unwrap_or_else(|| {
        with_path(variable("OTEL_EXPORTER_OTLP_ENDPOINT").unwrap_or_else(|| "http://localhost:4318".into()))
    });
    let url = Url::parse(&text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or("is not a URL; write it like http://collector:4318, here or in OTEL_EXPORTER_OTLP_ENDPOINT")
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

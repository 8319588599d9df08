//! The checks behind one decision, kept for `reftoken explain`.

use crate::rejection::{Reason, Rejection};

/// The checks that one decision made. While serving, the checklist is off and records nothing. With it on, the
/// decision writes nothing to the store.
pub struct Checklist(Option<Vec<Step>>);

pub struct Step {
    pub name: &'static str,
    pub passed: bool,
    pub detail: String,
}

impl Checklist {
    pub fn off() -> Self {
        Self(None)
    }

    pub fn on() -> Self {
        Self(Some(Vec::new()))
    }

    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    pub fn steps(&self) -> &[Step] {
        self.0.as_deref().unwrap_or_default()
    }

    pub fn note(&mut self, name: &'static str, passed: bool, detail: impl FnOnce() -> String) {
        if let Some(steps) = &mut self.0 {
            steps.push(Step { name, passed, detail: detail() });
        }
    }

    /// Refuses with `reason` unless the check passed. `detail` runs only when someone will read it.
    pub fn check(
        &mut self,
        name: &'static str,
        passed: bool,
        reason: Reason,
        detail: impl FnOnce() -> String,
    ) -> Result<(), Rejection> {
        if !passed {
            return Err(self.refuse(name, reason, detail()));
        }
        self.note(name, true, detail);
        Ok(())
    }

    pub fn refuse(&mut self, name: &'static str, reason: Reason, detail: impl Into<String>) -> Rejection {
        let rejection = reason.because(detail);
        self.note(name, false, || rejection.detail.clone());
        rejection
    }
}

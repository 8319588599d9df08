//! Configurations that load, but probably do not do what their author meant.

use super::{Auth, Checker, Config, Issuer, TokenSource, file};

impl Checker {
    pub(super) fn look_for_mistakes(&mut self, file: &file::File, config: &Config) {
        self.issuer_order(file, config);
    }

    /// Without `accept`, the order of `issuers` decides between two credentials. Helm and other tools sort it.
    fn issuer_order(&mut self, file: &file::File, config: &Config) {
        let undecided =
            file.routes.iter().position(|route| route.accept.is_none() && route.auth != Auth::None);
        let fix = match undecided {
            Some(at) => format!("give the order in `accept` on routes[{at}] and each route like it"),
            None if config.routes.table.matches_everything() => return,
            None => "add a last route with `path: /`, and give the order in its `accept`".to_owned(),
        };
        let issuers = &config.issuers;
        let mut pairs =
            issuers.iter().enumerate().flat_map(|(at, a)| issuers[at + 1..].iter().map(move |b| (a, b)));
        if let Some((a, b)) = pairs.find(|(a, b)| places_in_order(a, b) != places_in_order(b, a)) {
            let (a, b) = (&a.name, &b.name);
            self.problems.warn(
                "issuers",
                format!(
                    "`{a}` and `{b}` read tokens from different places, so their order here decides who a request \
                     with both is, and Helm sorts them by name; {fix}"
                ),
            );
        }
    }
}

/// The places in which a token is looked for when `first` is listed before `second`.
fn places_in_order<'a>(first: &'a Issuer, second: &'a Issuer) -> Vec<&'a TokenSource> {
    let only_second = second.token_from.iter().filter(|place| !first.token_from.contains(place));
    first.token_from.iter().chain(only_second).collect()
}

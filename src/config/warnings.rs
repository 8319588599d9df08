//! Configurations that load, but probably do not do what their author meant.

use super::{Auth, Checker, Config, Issuer, KeySource, Location, RemoteKeys, TokenPlace, file};

impl Checker {
    pub(super) fn look_for_mistakes(&mut self, file: &file::File, config: &Config) {
        self.issuer_order(file, config);
        self.locked_login(file, config);
        self.path_patterns(file);
        self.unverifiable_aliases(config);
        self.login_mistakes(config);
        self.token_mistakes(config);
        self.decision_mistakes(config);
        if let Location::Sqlite(path) = &config.store.location
            && let Some(folder) =
                path.parent().filter(|folder| !folder.as_os_str().is_empty() && !folder.is_dir())
        {
            let folder = folder.display();
            self.problems.warn(
                "store.url",
                format!("the folder {folder} does not exist; create it, or mount a volume there"),
            );
        }
    }

    /// Other routers write a parameter as `[id]` or as a regular expression. Here such a route would protect nothing.
    fn path_patterns(&mut self, file: &file::File) {
        for (at, route) in file.routes.iter().enumerate() {
            let path = route.path.as_deref().unwrap_or_default();
            if path.contains("/[") || path.contains("/(") || path.ends_with('$') {
                self.problems.warn(
                    &format!("routes[{at}].path"),
                    "looks like a pattern, but is matched letter for letter; write a fixed prefix, or check these requests in the app",
                );
            }
        }
    }

    /// A request that matches no route needs a credential, and so does the login page unless a route opens it.
    fn locked_login(&mut self, file: &file::File, config: &Config) {
        let routes = &config.routes;
        let mut has_warned = false;
        for (at, (route, written)) in routes.listed.iter().zip(&file.routes).enumerate() {
            let target = routes.redirect_target(route, written.host.as_deref());
            if target.is_some_and(|target| {
                target.auth == Auth::Required && target.redirect.is_none() && target.login.is_empty()
            }) {
                let page = route
                    .redirect
                    .as_deref()
                    .and_then(|page| page.split(['?', '#']).next())
                    .unwrap_or_default();
                let fix = format!("add a route before it: {{path: {page}, auth: optional}}");
                self.problems
                    .warn(&format!("routes[{at}].redirect"), format!("{page} needs a login itself; {fix}"));
                has_warned = true;
            }
        }
        // With a shared store or another kind of credential, the login may happen elsewhere.
        let is_only_way_in = config.issuers.is_empty()
            && config.signing.is_none()
            && config.decision.is_none()
            && !config.store.is_shared();
        if is_only_way_in && !has_warned && routes.iter().all(|route| route.auth == Auth::Required) {
            self.problems.warn(
                "routes",
                "every request needs a session, so nobody can log in; add a route like {path: /login, auth: optional}",
            );
        }
    }

    /// Another proxy carries the request, so whatever needs more than its headers has no effect.
    fn decision_mistakes(&mut self, config: &Config) {
        let Some(decision) = &config.decision else { return };
        if config.trusted_proxies.is_empty() {
            let effect = if decision.listen.ip().is_loopback() {
                "its clients all share its address at /.reftoken/"
            } else {
                "only checks from loopback are answered"
            };
            self.problems.warn(
                "trusted_proxies",
                format!("does not list the proxy that asks, so {effect}; add its addresses"),
            );
        }
        for route in &config.routes.listed {
            let settings = [
                ("upstream", route.upstream.is_some()),
                ("host_header", route.host_header.is_some()),
                ("strip_prefix", route.stripped_prefix.is_some()),
                ("timeout", route.timeout.is_some()),
            ];
            for (key, _) in settings.into_iter().filter(|(_, is_set)| *is_set) {
                let path = format!("{}.{key}", route.key.as_deref().unwrap_or_default());
                self.problems.warn(
                    &path,
                    "has no effect on requests that another proxy carries; set it in that proxy",
                );
            }
        }
        for issuer in &config.issuers {
            for place in &issuer.token_from {
                let effect = match place {
                    TokenPlace::Query(_) => {
                        "a token in the query stays in the URL, so the app and the proxy's log get it, verified or not"
                    }
                    TokenPlace::Subprotocol(_) => {
                        "a browser's handshake fails unless the app chooses another subprotocol"
                    }
                    TokenPlace::Header(..) | TokenPlace::Cookie(_) => continue,
                };
                self.problems.warn(
                    &format!("issuers.{}.token_from", issuer.name),
                    format!("behind another proxy, {effect}; prefer a header"),
                );
            }
        }
        let can_make_sessions = config.control.is_some() || config.store.is_shared();
        if !can_make_sessions && config.issuers.is_empty() {
            self.problems.warn("decision", "behind another proxy, the gateway never sees the app's response, so `Reftoken-Set` cannot log anyone in; add an issuer with `login`, or `control`");
        }
    }

    fn token_mistakes(&mut self, config: &Config) {
        for route in config.routes.iter().filter(|route| route.auth != Auth::None) {
            let key = route.key.as_deref().unwrap_or("routes");
            let accepted = || config.issuers.iter().filter(|issuer| route.accept.contains(&issuer.name));
            let has_no_prefix = |issuer: &&Issuer| {
                issuer.introspection.as_ref().is_some_and(|settings| settings.prefix.is_none())
            };
            let is_reachable = route.key.is_some() || !config.routes.table.matches_everything();
            if is_reachable && accepted().filter(has_no_prefix).count() > 1 {
                self.problems.warn(key, "several accepted issuers introspect tokens of any shape, so none is asked; give each a `prefix`, or accept one");
            }
            let Some(resource) = &route.resource else { continue };
            if accepted().next().is_none() && !route.accept.iter().any(|name| name == super::OWN_ISSUER) {
                self.problems.warn(
                    key,
                    "has a `resource`, but accepts no issuer that its metadata could name; add one",
                );
            }
            for issuer in accepted().filter(|issuer| issuer.rules.audiences.is_none()) {
                let fix = format!("set issuers.{}.audiences to [{resource}]", issuer.name);
                self.problems
                    .warn(key, format!("this resource accepts tokens that were made for any other; {fix}"));
            }
        }
    }

    fn login_mistakes(&mut self, config: &Config) {
        let is_remote_http =
            |url: &&String| url.starts_with("http://") && RemoteKeys::parse_url(url, false).is_err();
        for issuer in &config.issuers {
            let Some(login) = &issuer.login else { continue };
            let rule = config.sessions.iter().find(|rule| rule.name == login.session);
            let is_secure = rule.and_then(|rule| rule.cookie.as_ref()?.place.secure()) == Some(true);
            if let Some(url) = config.public_urls.iter().find(is_remote_http).filter(|_| is_secure) {
                let fix = format!("use https://, or set sessions.{}.cookie.secure to false", login.session);
                self.problems.warn(
                    "public_url",
                    format!("browsers drop a Secure cookie from {url}, so no login would last; {fix}"),
                );
            }
            let asks_for_email = login.scopes.iter().any(|scope| scope.contains("email"));
            if !login.allow.email_domains.is_empty() && !asks_for_email {
                let path = format!("issuers.{}.login.scopes", issuer.name);
                self.problems
                    .warn(&path, "`allow.email_domains` needs the user's address; add the scope `email`");
            }
        }
    }

    /// A URL that cannot be asked for its own keys is vouched for by those of the first.
    fn unverifiable_aliases(&mut self, config: &Config) {
        for issuer in &config.issuers {
            let Some(KeySource::Remote(provider)) = &issuer.keys else { continue };
            let urls =
                provider.discovered_for.iter().flatten().skip(1).filter(|name| name.starts_with("http://"));
            for url in urls.filter(|url| RemoteKeys::parse_url(url, provider.insecure_http).is_err()) {
                self.problems.warn(
                    &format!("issuers.{}.issuer", issuer.name),
                    format!(
                        "{url} is plain HTTP and is not asked for its own keys, so the first URL's keys vouch for it; \
                         if it is another provider, give it an entry of its own"
                    ),
                );
            }
        }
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
        let issuers: Vec<_> = config.issuers.iter().filter(|issuer| issuer.accepts_tokens).collect();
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
fn places_in_order<'a>(first: &'a Issuer, second: &'a Issuer) -> Vec<&'a TokenPlace> {
    let only_second = second.token_from.iter().filter(|place| !first.token_from.contains(place));
    first.token_from.iter().chain(only_second).collect()
}

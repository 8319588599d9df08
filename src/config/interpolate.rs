//! `${NAME}` and `${file:PATH}` in string values.

use super::document::Node;
use super::problems::{Problems, child};
use super::watched::WatchedFiles;

/// Runs on the parsed tree, so that a value can never add keys.
pub fn expand_tree(node: &mut Node, path: &str, files: &mut WatchedFiles, problems: &mut Problems) {
    match node {
        Node::Text(text) => match expand(text, |name| look_up(name, files)) {
            Ok(expanded) => *text = expanded,
            Err(message) => problems.unreadable(path, message),
        },
        Node::List(items) => {
            for (at, item) in items.iter_mut().enumerate() {
                expand_tree(item, &format!("{path}[{at}]"), files, problems);
            }
        }
        Node::Map(entries) => {
            for (key, value) in entries {
                expand_tree(value, &child(path, key), files, problems);
            }
        }
        _ => {}
    }
}

/// What `look_up` gives is not expanded again.
fn expand(text: &str, mut look_up: impl FnMut(&str) -> Result<String, String>) -> Result<String, String> {
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            expanded.extend([before, "${"]);
            rest = after;
            continue;
        }
        let (name, after) = after
            .split_once('}')
            .ok_or("a `${` is never closed; add `}`, or write `$${` for a literal `${`")?;
        expanded.extend([before, &look_up(name)?]);
        rest = after;
    }
    Ok(expanded + rest)
}

fn look_up(name: &str, files: &mut WatchedFiles) -> Result<String, String> {
    if let Some(path) = name.strip_prefix("file:") {
        return files.parse(path, |text| {
            Ok(text.strip_suffix("\r\n").or_else(|| text.strip_suffix('\n')).unwrap_or(text).to_owned())
        });
    }
    if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        return Err("`${...}` takes a variable's name or `file:PATH`; write `$${` for a literal `${`".into());
    }
    std::env::var(name).map_err(|_| format!("the environment variable {name} is not set to text; set it"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::expand;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn escaped_text_is_left_as_it_was(text in "[${}a-c:]{0,20}") {
            let expanded = expand(&text.replace("${", "$${"), |name| Err(format!("looked up {name}")));
            prop_assert_eq!(expanded, Ok(text));
        }

        #[test]
        fn values_are_inserted_once(before in "[{}a-c]{0,6}", value in "[${}A]{0,12}", after in "[{}a-c]{0,6}") {
            let expanded = expand(&format!("{before}${{A}}{after}"), |_| Ok(value.clone()));
            prop_assert_eq!(expanded, Ok(format!("{before}{value}{after}")));
        }
    }
}

//! The ways in which servers and frameworks read one path.

use percent_encoding::percent_decode;

/// Bounds on the work for one request. Real paths have a handful of readings.
const MAX_READINGS: usize = 64;
const MAX_BYTES: usize = 512 << 10;

type Step = fn(&[u8]) -> Vec<u8>;

const STEPS: [Step; 6] =
    [decode, drop_authority, resolve_dots, merge_slashes, flip_backslashes, cut_parameters];

/// Whether every reading of the path is the path itself.
pub fn is_plain(path: &[u8]) -> bool {
    let mut before = [0, 0];
    for &byte in path {
        if matches!((before, byte), (_, b'%' | b'\\' | b';' | b'A'..=b'Z' | 0x80..) | ([_, b'/'], b'/') | ([b'/', b'.'], b'/' | b'.'))
        {
            return false;
        }
        before = [before[1], byte];
    }
    !matches!(before, [1..=255, b'/'] | [b'/', b'.'])
}

/// Decodes the escapes of bytes that clients have to escape, so that a route written `/café`
/// matches what a browser sends. None of those bytes has a meaning in a path.
pub fn canonical(path: &[u8]) -> Vec<u8> {
    let mut canonical = Vec::with_capacity(path.len());
    let mut rest = path;
    while let [byte, tail @ ..] = rest {
        let mut escaped = [0];
        let is_escape = *byte == b'%'
            && tail.get(..2).is_some_and(|digits| hex::decode_to_slice(digits, &mut escaped).is_ok());
        if is_escape && matches!(escaped[0], b' ' | b'"' | b'<' | b'>' | b'`' | b'{' | b'}' | 0x80..) {
            canonical.push(escaped[0]);
            rest = &tail[2..];
        } else {
            canonical.push(*byte);
            rest = tail;
        }
    }
    canonical
}

/// The path and all that the steps make of it, in any order and any number of times, since a
/// request may pass through several layers. `None` if there are too many.
pub fn all(path: Vec<u8>) -> Option<Vec<Vec<u8>>> {
    let limit = MAX_READINGS.min(MAX_BYTES / path.len().max(1));
    let mut readings = vec![path];
    let mut done = 0;
    while done < readings.len() {
        for step in STEPS {
            let reading = step(&readings[done]);
            if !readings.contains(&reading) {
                readings.push(reading);
            }
        }
        if readings.len() > limit {
            return None;
        }
        done += 1;
    }
    Some(readings)
}

/// Converts to upper case and then to lower case, which is how `ſ` becomes `s` and `ı` becomes `i`.
pub fn fold_case(path: &[u8]) -> Vec<u8> {
    if path.is_ascii() {
        return path.to_ascii_lowercase();
    }
    String::from_utf8_lossy(path).to_uppercase().to_lowercase().into_bytes()
}

fn decode(path: &[u8]) -> Vec<u8> {
    percent_decode(path).collect()
}

/// A URL parser, such as Node's `new URL(request.url, base)`, takes the `x` of `//x/admin` for a host.
fn drop_authority(path: &[u8]) -> Vec<u8> {
    if !path.starts_with(b"//") {
        return path.to_vec();
    }
    path.iter().copied().skip_while(|byte| *byte == b'/').skip_while(|byte| *byte != b'/').collect()
}

fn resolve_dots(path: &[u8]) -> Vec<u8> {
    let mut kept: Vec<&[u8]> = Vec::new();
    for segment in segments(path) {
        match segment {
            b"." => {}
            b".." => kept.truncate(kept.len().saturating_sub(1).max(1)),
            _ => kept.push(segment),
        }
    }
    if path.ends_with(b"/.") || path.ends_with(b"/..") {
        kept.push(b"");
    }
    kept.join(&b'/')
}

fn merge_slashes(path: &[u8]) -> Vec<u8> {
    let mut merged = path.to_vec();
    merged.dedup_by(|a, b| *a == b'/' && *b == b'/');
    merged
}

fn flip_backslashes(path: &[u8]) -> Vec<u8> {
    path.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte }).collect()
}

fn cut_parameters(path: &[u8]) -> Vec<u8> {
    let cut: Vec<_> =
        segments(path).filter_map(|segment| segment.split(|byte| *byte == b';').next()).collect();
    cut.join(&b'/')
}

fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/')
}

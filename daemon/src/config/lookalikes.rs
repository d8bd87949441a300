//! Explains config errors that are caused by invisible or look-alike characters, such as curly quotes. These come with
//! text that is pasted from a web page or a word processor, and are hard to see in an editor.

/// Describes the first invisible or look-alike character in a line of TOML, and how to fix it. A comment is ignored.
pub fn find(line: &str) -> Option<String> {
    line.chars().take_while(|character| *character != '#').zip(1..).find_map(|(character, column)| {
        let (name, remedy) = describe(character)?;
        Some(format!("column {column} holds {name} (U+{:04X}); {remedy}", u32::from(character)))
    })
}

/// Returns the name of a suspicious character and the advice for it, or `None` for an ordinary character.
fn describe(character: char) -> Option<(&'static str, &'static str)> {
    const SPACE: &str = "type a plain space in its place";
    const DELETE: &str = "delete it, or retype the line";
    Some(match character {
        '\u{a0}' | '\u{2007}' | '\u{202f}' => ("a no-break space", SPACE),
        '\u{200b}' | '\u{2060}' | '\u{feff}' => ("a zero-width space", DELETE),
        '\u{ad}' => ("a soft hyphen", DELETE),
        '\u{200c}' | '\u{200d}' => ("an invisible joining mark", DELETE),
        '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
            ("an invisible direction mark", DELETE)
        }
        '\u{85}' | '\u{2028}' | '\u{2029}' => ("a Unicode line break", "type a plain line break in its place"),
        '\u{2018}'..='\u{201f}' => ("a curly quote", "type a straight one in its place"),
        '«' | '»' | '´' | '′' | '″' => ("a look-alike of a quote", "type a straight quote in its place"),
        '\u{2010}'..='\u{2015}' | '\u{2212}' => ("a typographic dash", "type a plain hyphen in its place"),
        '\u{ff01}'..='\u{ff5e}' => ("a full-width character", "type its ASCII form in its place"),
        '\t' | ' ' => return None,
        _ if character.is_control() => ("a control character", DELETE),
        _ if character.is_whitespace() => ("a typographic space", SPACE),
        _ => return None,
    })
}

//! The small preprocessor that specialises the shaders.
//!
//! Shader compilers keep arrays in registers only if every index is a constant, and do not reliably
//! unroll loops, so the shaders say what to unroll:
//!
//! | Line | Meaning |
//! | --- | --- |
//! | `#include name` | `shaders/shared/name.wgsl`, once |
//! | `#for n in COUNT` … `#end` | the lines between, for n from 0 to COUNT - 1 |
//! | `#let name VALUE` | a name for a value |
//! | `#if FLAG` … `#else` … `#end` | the first part unless FLAG is 0 |
//! | `${n+1}`, anywhere | the value of an integer expression: `+ - * / %`, brackets, `LIST[index]` |
//!
//! Templates are part of the program, so a fault in one is a bug and panics. Tests expand them all.

use std::collections::HashMap;

const SHARED: [(&str, &str); 18] = [
    ("box", include_str!("../../../shaders/shared/box.wgsl")),
    ("butterfly", include_str!("../../../shaders/shared/butterfly.wgsl")),
    ("gates", include_str!("../../../shaders/shared/gates.wgsl")),
    ("complex", include_str!("../../../shaders/shared/complex.wgsl")),
    ("index", include_str!("../../../shaders/shared/index.wgsl")),
    ("kernel", include_str!("../../../shaders/shared/kernel.wgsl")),
    ("live_rows", include_str!("../../../shaders/shared/live_rows.wgsl")),
    ("patch_power", include_str!("../../../shaders/shared/patch_power.wgsl")),
    ("patches", include_str!("../../../shaders/shared/patches.wgsl")),
    ("pieces", include_str!("../../../shaders/shared/pieces.wgsl")),
    ("quantile", include_str!("../../../shaders/shared/quantile.wgsl")),
    ("reduce", include_str!("../../../shaders/shared/reduce.wgsl")),
    ("staged_fft", include_str!("../../../shaders/shared/staged_fft.wgsl")),
    ("spans", include_str!("../../../shaders/shared/spans.wgsl")),
    ("survey_window", include_str!("../../../shaders/shared/survey_window.wgsl")),
    ("tally", include_str!("../../../shaders/shared/tally.wgsl")),
    ("tiles", include_str!("../../../shaders/shared/tiles.wgsl")),
    ("window", include_str!("../../../shaders/shared/window.wgsl")),
];

/// Expands `template`. Each constant is a list; most have one entry.
pub(super) fn expand(template: &'static str, constants: &[(&'static str, Vec<usize>)]) -> String {
    let values = constants.iter().map(|(name, list)| (*name, list.iter().map(|&n| n as i64).collect()));
    let mut expander = Expander { values: values.collect(), included: Vec::new(), output: String::new() };
    expander.file(template);
    expander.output
}

struct Expander {
    values: HashMap<&'static str, Vec<i64>>,
    included: Vec<&'static str>,
    output: String,
}

impl Expander {
    fn file(&mut self, text: &'static str) {
        self.block(&text.lines().map(str::trim).collect::<Vec<_>>());
    }

    fn block(&mut self, mut lines: &[&'static str]) {
        while let Some((line, remaining)) = lines.split_first() {
            lines = remaining;
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["#include", name] if self.included.contains(&name) => {}
                ["#include", name] => {
                    self.included.push(name);
                    self.file(SHARED.iter().find(|file| file.0 == name).expect("a shared shader").1);
                }
                ["#for", name, "in", count] => {
                    let (body, _) = take_block(&mut lines);
                    for n in 0..self.sum(&mut { count }) {
                        self.values.insert(name, vec![n]);
                        self.block(body);
                    }
                }
                ["#let", name, value] => {
                    let value = self.sum(&mut { value });
                    self.values.insert(name, vec![value]);
                }
                ["#if", flag] => {
                    let (then, otherwise) = take_block(&mut lines);
                    self.block(if self.sum(&mut { flag }) != 0 { then } else { otherwise });
                }
                _ => self.substitute(line),
            }
        }
    }

    fn substitute(&mut self, mut line: &str) {
        while let Some((before, mut after)) = line.split_once("${") {
            let value = self.sum(&mut after);
            self.output += &format!("{before}{value}");
            line = &after[1..];
        }
        self.output += line;
        self.output.push('\n');
    }

    /// Evaluates the expression at the start of `text`, and removes it. Sums, products and factors are
    /// the three levels of a recursive descent.
    fn sum(&self, text: &mut &str) -> i64 {
        let mut value = self.product(text);
        while let Some(sign) = take(text, "+-") {
            value += if sign == '+' { 1 } else { -1 } * self.product(text);
        }
        value
    }

    fn product(&self, text: &mut &str) -> i64 {
        let mut value = self.factor(text);
        loop {
            match take(text, "*/%") {
                Some('*') => value *= self.factor(text),
                Some('/') => value /= self.factor(text),
                Some(_) => value %= self.factor(text),
                None => return value,
            }
        }
    }

    fn factor(&self, text: &mut &str) -> i64 {
        let word;
        (word, *text) = text.split_at(text.find(|c: char| !c.is_ascii_alphanumeric()).unwrap_or(text.len()));
        let bracketed = take(text, "([").map(|_| (self.sum(text), take(text, ")]")).0);
        match word {
            "" => bracketed.expect("a value"),
            _ => word.parse().unwrap_or_else(|_| self.values[word][bracketed.unwrap_or(0) as usize]),
        }
    }
}

/// Removes the first character of `text` if it is one of `choices`.
fn take(text: &mut &str, choices: &str) -> Option<char> {
    let first = text.chars().next().filter(|&c| choices.contains(c))?;
    *text = &text[1..];
    Some(first)
}

/// Removes a block and its `#end` from `lines`, and returns the parts before and after any `#else`.
fn take_block<'a>(lines: &mut &'a [&'static str]) -> (&'a [&'static str], &'a [&'static str]) {
    let all = *lines;
    let mut depth = 0;
    let mut middle = None;
    for (n, line) in all.iter().enumerate() {
        match line.split(' ').next() {
            Some("#for" | "#if") => depth += 1,
            Some("#else") if depth == 0 => middle = Some(n),
            Some("#end") if depth == 0 => {
                *lines = &all[n + 1..];
                return middle.map_or((&all[..n], &[]), |m| (&all[..m], &all[m + 1..n]));
            }
            Some("#end") => depth -= 1,
            _ => {}
        }
    }
    panic!("a block without #end");
}

#[test]
fn loops_conditions_and_expressions_expand() {
    let template = "#for i in N-1\n#if i%2\nodd ${L[i]*(i+2)}\n#else\neven ${i}\n#end\n#end";
    assert_eq!(expand(template, &[("N", vec![4]), ("L", vec![5, 7, 9])]), "even 0\nodd 21\neven 2\n");
}

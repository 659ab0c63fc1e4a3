//! Which line is the header, what its columns are called, and what a quote means.

use serde_json::{Value, json};

use super::tests::read_with;
use super::*;

const AUTO: CsvSettings = CsvSettings { delimiter: None, has_header: None, has_quotes: None };

fn read(file: &str, csv: CsvSettings, names: &[&str]) -> Result<Value> {
    let columns: Value = names.iter().map(|name| json!({"name": name, "dataType": "STRING"})).collect();
    let rows = read_with(file.as_bytes(), &Columns::parse(&columns)?, encoding_rs::UTF_8, csv)?;
    Ok(serde_json::Deserializer::from_str(&rows).into_iter::<Value>().map(|row| row.unwrap()).collect())
}

fn names(file: &str, csv: CsvSettings) -> String {
    let rows = read(file, csv, &[]).unwrap_or_else(|error| panic!("{error} for {file}"));
    rows[0].as_object().unwrap().keys().cloned().collect::<Vec<_>>().join(",")
}

#[track_caller]
fn assert_refused(file: &str, csv: CsvSettings, names: &[&str], cause: &str) {
    let outcome = read(file, csv, names);
    assert!(outcome.as_ref().is_err_and(|error| error.message.contains(cause)), "{outcome:?} for {file}");
}

/// The expected names are those of `read_csv` in pandas 3.1.
#[test]
fn blank_and_repeated_names_become_those_that_pandas_gives() {
    for (header, expected) in [
        ("a,,a", "a,Unnamed: 1,a.1"),
        ("a,a,a", "a,a.1,a.2"),
        ("a,a,a.1", "a,a.2,a.1"),
        ("a.1,a,a,a.1", "a.1,a,a.2,a.1.1"),
        ("a,a,a.1,a.1,a.2", "a,a.3,a.1,a.1.1,a.2"),
        (",Unnamed: 0,b", "Unnamed: 0.1,Unnamed: 0,b"),
        ("a,b,", "a,b,Unnamed: 2"),
        (",city", "Unnamed: 0,city"),
    ] {
        let row = vec!["1"; header.split(',').count()].join(",");
        assert_eq!(names(&format!("{header}\n{row}\n"), AUTO), expected);
    }
    assert_eq!(
        read(",a,a\n0,x,y\n", AUTO, &["a.1", "Unnamed: 0", "a"]),
        Ok(json!([{"a.1": "y", "Unnamed: 0": "0", "a": "x"}]))
    );
    assert_eq!(names(",city\nann,Oslo\nbob,Rome\n", AUTO), "Unnamed: 0,city");
    assert_eq!(names("name,\nann,1\nbob,2\n", AUTO), "name,Unnamed: 1");
    assert_eq!(names(",,name\n0,a,ann\n1,b,bob\n", AUTO), "Unnamed: 0,Unnamed: 1,name");
    assert_eq!(names("name,,qty\nann,x,n/a\nbob,y,3\ncy,z,4\n", AUTO), "name,Unnamed: 1,qty");
    assert_eq!(names(",Sales\nname,qty\na,1\n", AUTO), "name,qty");
}

#[test]
fn a_column_without_a_name_is_left_out_only_if_it_has_no_value_at_all() {
    let rows = json!([{"a": "x", "b": "y", "Unnamed: 3": ""}, {"a": "u", "b": "v", "Unnamed: 3": "note"}]);
    assert_eq!(read("a,,b,,\nx,,y\nu,,v,note,\n", AUTO, &[]), Ok(rows));
}

#[test]
fn names_of_groups_above_the_header_are_not_taken_for_it() {
    let file = "Details,,Values,\nid,name,price,weight\n1,lamp,9.5,2\n";
    assert_refused(file, AUTO, &[], "line 1: \"Details\" may or may not be a column's name");
    assert_eq!(read(file, AUTO, &["name", "price"]), Ok(json!([{"name": "lamp", "price": "9.5"}])));
}

#[test]
fn a_line_has_a_bounded_number_of_cells() {
    let csv = CsvSettings { delimiter: Some(','), ..AUTO };
    assert_refused(&format!("a{}", ",".repeat(1_000_000)), csv, &[], "line 1: it has more than 1000000 cells");
}

#[test]
fn a_first_line_of_values_is_no_header() {
    for file in [
        "1,lamp,9.5\n2,desk,80\n",
        "1,lamp,9.5\n",
        "1;lamp;9,5\n2;desk;80\n",
        "5\n6\n",
        "1,2,3\n4,5,6\n",
        "NA,lamp,9.5\n2,desk,80\n",
        ",lamp,9.5\n2,desk,80\n",
        "lamp,1999\ndesk,80\n",
        "Chad,2019,5\nPeru,2020,6\n",
        "Ann,1950,2011\nBob,1940,2001\n",
        "2024-06-01,lamp\n2024-06-02,desk\n",
        "ann@a.example,Ann\nbob@b.example,Bob\n",
        "lamp,true\ndesk,false\n",
        "1,lamp,TBD\n2,desk,80\n",
        "1,lamp,2024-06-01\n2,desk,45444\n",
        "A1,lamp,$9.50\nA2,desk,$80\n",
        "a,GET,12%\nb,PUT,13%\n",
        "alpha,1999,2004\nbeta,2001,\n",
        "0,1,2\n3,4,5\n",
    ] {
        assert_refused(file, AUTO, &[], "looks like a value and not a column's name; set csv.header to false");
    }
    assert_refused("1,lamp\n2,desk\n", AUTO, &["id", "item"], "set csv.header to false");
}

#[test]
fn years_dates_and_an_axis_may_be_names() {
    for (header, row) in [
        ("country,2019,2020", "Chad,5,6"),
        ("country,2019,2020", "Chad,2000,2010"),
        ("country,1990,2000,2015", "Chad,1.5,,3"),
        ("country,1/22/20,1/23/20", "Chad,0,1"),
        ("0,1,2", "5.1,3.5,1.4"),
        ("id,1,2", "7,0.5,0.25"),
        ("label,true,false", "a,5,6"),
    ] {
        assert_eq!(names(&format!("{header}\n{row}\n"), AUTO), header);
    }
    assert_eq!(names(",0,1\n0,1.5,2\n", AUTO), "Unnamed: 0,0,1");
    assert_eq!(names("Population\n\ncountry,2019,2020\nChad,5,6\n", AUTO), "country,2019,2020");
}

#[test]
fn a_setting_says_whether_the_first_line_is_a_header() {
    let [with, without] = [true, false].map(|has_header| CsvSettings { has_header: Some(has_header), ..AUTO });
    let file = "1,lamp\n2,desk\n";
    assert_eq!(read(file, with, &[]), Ok(json!([{"1": "2", "lamp": "desk"}])));
    assert_eq!(read(file, without, &[]), Ok(json!([{"0": "1", "1": "lamp"}, {"0": "2", "1": "desk"}])));
    assert_eq!(read(file, without, &["1"]), Ok(json!([{"1": "lamp"}, {"1": "desk"}])));
    assert_eq!(read("sep=;\n\n1;a,b\n", without, &["id", "item"]), Ok(json!([{"id": "1", "item": "a,b"}])));
    assert_refused(file, without, &["item"], "line 1: it has 2 cells, and the first row or the setting columns has 1");
    assert_refused("Prices\n1,lamp\n", without, &[], "line 2: it has several cells, and the first line has one");
}

#[test]
fn a_quote_between_tabs_is_text_where_each_line_is_a_row() {
    for (texts, delimiter) in [
        (&["\"Wait", "go on, then", "12\""][..], '\t'),
        (&["\"Wait", "go on", "12\""], '|'),
        (&["\"never closed, a", "b, c", "d, e"], '\t'),
        (&["\"Hi,\" he said", "\"Hello\""], '\t'),
    ] {
        // The quotes lie within the lines that show the file's shape, and then beyond them.
        for before in [0, 300] {
            let texts = || std::iter::repeat_n("plain", before).chain(texts.iter().copied());
            let file: String = texts().map(|text| format!("1{delimiter}{text}\n")).collect();
            let rows = texts().map(|text| json!({"n": "1", "text": text})).collect();
            assert_eq!(read(&format!("n{delimiter}text\n{file}"), AUTO, &[]), Ok(rows));
        }
    }
}

#[test]
fn quotes_enclose_cells_where_a_spreadsheet_wrote_them_or_a_setting_says_so() {
    let [enclosing, plain] = [true, false].map(|has_quotes| CsvSettings { has_quotes: Some(has_quotes), ..AUTO });
    for (file, csv, text) in [
        ("n\ttext\n1\t\"a, b\"\n", AUTO, "a, b"),
        ("n\ttext\n1\t\"12\"\"\tx\ny\"\n", AUTO, "12\"\tx\ny"),
        ("n,text\n1,\"Main St\nOslo, Norway\"\n", AUTO, "Main St\nOslo, Norway"),
        ("n\ttext\n1\t\"a\nb\tc\"\n", enclosing, "a\nb\tc"),
        ("n,text\n1,\"Wait\n", plain, "\"Wait"),
    ] {
        assert_eq!(read(file, csv, &[]), Ok(json!([{"n": "1", "text": text}])), "{file}");
    }
    let mixed = "n\ttext\n1\t\"two\nlines\"\n2\t\"Wait\n3\t12\"\n";
    assert_refused(mixed, AUTO, &[], "line 4: a quote joins it to line 5");
    for quoted in ["n\ttext\r\n1\t\"Total:\nlamp\t9\"\r\n2\tok\r\n", "n|text\n1|\"run:\ncat x | wc\"\n2|\"a, b\"\n"] {
        assert_refused(quoted, AUTO, &[], "line 2: a quote joins it to line 3");
        assert_eq!(read(quoted, enclosing, &["n"]), Ok(json!([{"n": "1"}, {"n": "2"}])));
    }
    assert_refused("\"n\"\t\"text\"\n\"1\"\t\"cut", AUTO, &[], "line 2: a quote is opened and never closed");
}
